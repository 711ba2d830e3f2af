version: 1
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1}
loops:
  level:
    period: 0.05
    pv: {device: plc, table: input, address: 0, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], safe: hold}
    setpoint: 50
    controller: smith
    model: {kind: integrating, gain: -0.1, dead_time: 0.05}
    tuning: {load_step: 10, limits: {deviation: 1}}
