# Release 0.1 ran this file, and stored before_clamps.sql. Today's rules refuse `slow` and `unstable`.
version: 1
state_dir: .
web: false
opcua: false
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 1}
loops:
  slow: &loop
    period: 1
    setpoint: 50
    pv: {device: plc, table: input, address: 0, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], safe: hold, max_rate: 0.1}
    model: {kind: integrating, gain: -0.02, dead_time: 1}
    tuning: {load_step: 10, limits: {deviation: 2}}
  sound:
    <<: *loop
    output: {device: plc, table: holding, address: 2, type: float32, range: [0, 100], safe: hold, min_move: 0.1}
  unstable:
    period: 1
    setpoint: 50
    pv: {device: plc, table: input, address: 0, type: float32, range: [0, 100]}
    output: {device: plc, table: holding, address: 4, type: float32, range: [0, 100], safe: hold}
    model: {kind: integrating, gain: -0.02, dead_time: 10}
    gains: {kp: -20, ti: 10}
