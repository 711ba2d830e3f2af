# The tank of `steadyloop demo`. Its scenario starts again after `duration`.
version: 1
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502, unit: 1, timeout: 0.5}
loops:
  level:
    description: Surge tank
    period: 0.1
    pv: {device: plc, table: input, address: 0, type: int16, raw: [0, 27648], range: [0, 100], unit: "%",
         noise: 0.2}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], unit: "%", safe: hold,
             max_rate: 1}
    setpoint: 50
    mode: auto
    controller: ip
    model: {kind: integrating, gain: -0.05, dead_time: 0.3}
    tuning:
      load_step: 4
      weights: {error: 0.00001, output_rate: 1}
      limits: {deviation: 6, output: 8, output_rate: 1}
    guard: {low: 20, high: 80}
    alarms: {high_high: 90, high: 82, low: 18, low_low: 10}
    simulation:
      initial: {pv: 50, output: 40}
      duration: 1200
      events:
        - {at: 3, load: 4}       # the upset that the gains are tuned for
        - {at: 180, load: 34}    # a surge, near the largest that the valve can hold
        - {at: 480, load: 4}     # it ends as suddenly
        - {at: 840, load: 0}
