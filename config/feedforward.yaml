# A tank whose inflow is measured. The outlet valve answers a change of inflow before the level moves, and the
# feedback trims what is left.
#
#   steadyloop simulate config/feedforward.yaml    then delete `feedforward`, and compare the deviation
#   steadyloop run config/feedforward.yaml --simulate
version: 1

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502, unit: 1, timeout: 0.2}

loops:
  level:
    period: 0.5
    pv:     {device: plc, table: input,   address: 0, type: int16, raw: [0, 27648], range: [0, 100], unit: "%"}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], unit: "%", safe: hold}

    setpoint: 50
    setpoint_limits: [20, 80]
    setpoint_ramp: 0.05        # %/s

    feedforward:               # the inflow meter. While it is bad, the loop goes on with feedback alone
      device: plc
      table: input
      address: 1
      type: int16
      raw: [0, 27648]
      range: [0, 80]
      unit: m³/h
      gain: 1.25               # % of valve for each m³/h: the valve passes 80 m³/h at 100 %
      lead: 0                  # s; the valve's lag, where it has one to cancel
      lag: 4                   # s; smooths the meter's noise
      delay: 0                 # s; for a meter that sees the upset earlier than the valve needs to

    controller: ip
    model: {kind: tank, area: 1.5, span: 2, max_flow: 80, valve: outlet, dead_time: 1}
    # The tuner counts on feedback alone, so the deviation holds when the meter fails too. There is no limit on the
    # valve here: feedforward's moves would come on top of it.
    tuning:
      load_step: 15
      limits: {deviation: 3}

    simulation:
      initial: {pv: 50, output: 50}
      duration: 20 min
      events:
        - {at: 30, load: 15}         # the inflow rises by 12 m³/h, and the simulated meter shows it
        - {at: 10 min, setpoint: 55}
