# The tank of `steadyloop demo`. Its scenario starts again after `duration`.
version: 1
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502, unit: 1, timeout: 0.5}
loops:
  level:
    period: 0.1
    pv: {device: plc, table: input, address: 0, type: uint16, raw: [0, 27648], range: [0, 100], unit: "%"}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], unit: "%", safe: hold}
    setpoint: 50
    mode: auto
    controller: ip
    model: {kind: integrating, gain: -0.02, dead_time: 0.3}
    tuning:
      load_step: 10
      weights: averaging
      limits: {deviation: 2, output: 14, output_rate: 2}
    alarms: {high_high: 90, high: 80, low: 20, low_low: 10}
    simulation:
      initial: {pv: 50, output: 40}
      duration: 330
      events: [{at: 3, load: 10}, {at: 90, load: 3}, {at: 150, load: -3}, {at: 230, load: 0}]
