# A level loop sets the setpoint of a flow loop on the tank's outlet. The flow loop takes out the valve's upsets
# before the level feels them.
#
#   steadyloop tune config/cascade.yaml
#   steadyloop simulate config/cascade.yaml --report cascade.html
#   steadyloop run config/cascade.yaml --simulate
version: 1

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502, unit: 1, timeout: 0.1}

loops:
  flow:                        # the inner loop: tune it first, and several times faster than the outer
    period: 0.2
    pv:     {device: plc, table: input,   address: 2, type: float32, range: [0, 60], unit: m³/h}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], unit: "%", safe: hold}
    mode: cascade              # its setpoint comes from the loop that names it. In auto it takes an operator's
    controller: pid
    setpoint_weight: 1         # follow the outer loop promptly
    model: {kind: first_order, gain: 0.6, time_constant: 2, dead_time: 0.6}
    tuning:
      limits: {sensitivity: 1.5}
    simulation:
      initial: {pv: 30, output: 50}
      duration: 15 min
      events:
        - {at: 9 min, load: 10}      # the pressure falls: the same flow takes 10 % more valve

  level:                       # the outer loop
    period: 1
    pv:     {device: plc, table: input, address: 0, type: float32, range: [0, 100], unit: "%"}
    output: {loop: flow}       # range and unit are those of the flow's setpoint
    setpoint: 50
    controller: ip
    # From the flow's setpoint to the level: %/s per m³/h. The dead time stands for the closed flow loop.
    model: {kind: integrating, gain: -0.01, dead_time: 3}
    tuning:
      load_step: 8             # m³/h
      uncertainty: 0.1
      limits: {deviation: 3, output: 12, output_rate: 0.4}
    simulation:
      initial: {pv: 50, output: 30}
      duration: 15 min
      events:
        - {at: 30, load: 8}          # the inflow rises by 8 m³/h
