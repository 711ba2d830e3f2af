version: 1
opcua: false
web: false
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1}
x-loop: &loop
  period: 0.1
  setpoint: 50
  model: {kind: first_order, gain: 2, time_constant: 20, dead_time: 1}
  simulation: {initial: {pv: 50, output: 40}}
loops:
  retuned:
    <<: *loop
    pv: {device: plc, table: input, address: 0, type: int16, raw: [0, 27648], range: [0, 100], filter: 0.3}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], safe: 0, max_rate: 9}
    tuning: {load_step: 10, limits: {deviation: 6}}
  fixed:
    <<: *loop
    controller: smith
    pv: {device: plc, table: input, address: 2, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 2, type: float32, range: [0, 100], safe: hold}
    gains: {kp: 1, ki: 0.1}
  fixed_then_retuned:
    <<: *loop
    controller: pid
    pv: {device: plc, table: input, address: 4, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 4, type: float32, range: [0, 100], safe: hold}
    gains: {kp: 1, ki: 0.1, kd: 0.5}
  commissioned:
    period: 0.1
    mode: manual
    pv: {device: plc, table: input, address: 6, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 6, type: float32, range: [0, 100], safe: hold}
    simulation: {plant: {kind: integrating, gain: -0.05}}
  flexible:
    <<: *loop
    controller: flexible
    pv: {device: plc, table: input, address: 8, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 8, type: float32, range: [0, 100], safe: hold}
    tuning: {lambda: 10}
    auxiliary:
      high:
        output: {device: plc, table: holding, address: 10, type: float32, range: [0, 100], safe: hold}
        rest: 0
        model: {kind: first_order, gain: 1, time_constant: 60, dead_time: 4}
