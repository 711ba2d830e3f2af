# A heat exchanger's outlet temperature, held by a steam valve with a PID.
#
#   steadyloop tune config/pid.yaml --compare    every controller and rule, side by side
#   steadyloop simulate config/pid.yaml          the scenario at the end of this file
#   steadyloop run config/pid.yaml --simulate    live, on a simulated PLC
version: 1

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502, unit: 1, timeout: 0.2}

loops:
  temperature:
    period: 0.5
    pv:
      device: plc
      table: input
      address: 0
      type: int16
      raw: [0, 27648]
      range: [0, 150]
      unit: °C
      filter: 1                # s; the derivative amplifies noise, and the tuner allows for this lag
    output:
      device: plc
      table: holding
      address: 0
      type: float32
      range: [0, 100]
      unit: "%"
      safe: 0                  # shut the steam on a lasting fault and on stop

    setpoint: 80
    setpoint_limits: [40, 110] # an operator's value outside these is refused

    controller: pid
    setpoint_weight: 0         # 0: no kick on a setpoint change. 1: P acts on the whole error
    model: {kind: first_order, gain: 0.9, time_constant: 60, dead_time: 12} # gain in °C per %
    tuning:
      rule: optimal            # or a formula: imc-lqr, amigo, mma, simc
      load_step: 10            # the upset to design for takes 10 % more steam
      setpoint_step: 5
      uncertainty: 0.1         # the limits hold with the model 10 % off
      limits:
        sensitivity: 1.6       # Ms: 1.4 is cautious, 2 is brisk
        deviation: 4           # °C
        overshoot: 0.5         # °C
        output: 16             # %

    simulation:
      initial: {pv: 80, output: 45}
      duration: 20 min
      events:
        - {at: 30, load: 10}
        - {at: 10 min, setpoint: 85}
