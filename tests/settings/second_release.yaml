version: 1
opcua: false
web: false
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 50251}
x-loop: &loop
  period: 0.5
  setpoint: 50
  model: {kind: first_order, gain: 2, time_constant: 20, dead_time: 1}
  tuning: {load_step: 10, limits: {deviation: 6}}
  simulation: {initial: {pv: 50, output: 40}}
loops:
  typed:
    <<: *loop
    controller: smith
    pv: {device: plc, table: input, address: 0, type: int16, raw: [0, 27648], range: [0, 100], noise: 0.1}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], safe: 0, max_rate: 20}
  retuned:
    <<: *loop
    pv: {device: plc, table: input, address: 2, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 2, type: float32, range: [0, 100], safe: hold, min_move: 0.2}
    remote_setpoint: {device: plc, table: input, address: 4, type: float32, range: [0, 100]}
    mode: auto
  relay:
    <<: *loop
    tuning: {load_step: 10, limits: {deviation: 30}}
    pv: {device: plc, table: input, address: 6, type: float32, range: [0, 100]}
    output: {device: plc, table: coil, address: 0, range: [0, 100], safe: 0, pulse: {cycle: 5}}
