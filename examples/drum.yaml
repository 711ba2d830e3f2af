# The level of a horizontal drum, held by an equal-percentage outlet valve. test_drum.py tests this file.
version: 1
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502}
loops:
  level:
    period: 2
    pv: {device: plc, register: 30001, type: int16, raw: [0, 27648], range: [0, 100], unit: "%", noise: 0.05}
    output:
      device: plc
      register: 40001
      type: float32
      range: [0, 100]
      unit: "%"
      safe: hold
      max_rate: 1
      # Pairs of flow and position, which make the valve linear.
      curve: [[0, 0], [3, 10], [6, 28], [12, 46], [20, 59], [30, 69], [45, 80], [70, 91], [100, 100]]
    track:
      when: {device: plc, table: discrete, address: 0}    # the pump after the drum has tripped
      value: 0
    setpoint: 50
    guard: {low: 20, high: 80}
    alarms: {high_high: 90, low_low: 10}
    # The drum is widest at 50 %. At the guard, the level moves a quarter faster.
    model: {kind: integrating, gain: -0.0025, dead_time: 5}
    tuning:
      load_step: 10
      uncertainty: 25 %
      weights: averaging
      limits: {deviation: 8, output: 16}
    simulation:
      initial: {output: 40}
