# A surge tank: the level may float, so that the flow downstream changes gently.
#
#   steadyloop tune config/surge-tank.yaml              the gains, and which limits decide them
#   steadyloop simulate config/surge-tank.yaml          the scenario below, in virtual time
#   steadyloop run config/surge-tank.yaml --simulate    live, against a simulated PLC
#   steadyloop check config/surge-tank.yaml --connect   read the real PLC, and write nothing
version: 1

devices:
  plc:
    driver: modbus-tcp
    host: 127.0.0.1     # your PLC's address
    port: 5020          # most PLCs use 502
    unit: 1
    timeout: 0.5
    # Counted up while the scan is alive. Have the PLC take the valve over when it stops.
    heartbeat: {table: holding, address: 10, type: uint16}

loops:
  level:
    period: 100 ms
    pv:
      device: plc
      table: input
      address: 0        # counted from 0
      type: int16
      raw: [0, 27648]   # what the card gives for 4 and 20 mA
      range: [0, 100]
      unit: "%"
    # `safe` is written on a lasting fault and on stop: a value, or hold.
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], unit: "%", safe: hold}
    setpoint: 50
    mode: auto          # at the first start; after that, what the operator last chose
    controller: ip

    model:
      kind: tank
      area: 1.5         # m²
      span: 2           # m of level from 0 to 100 %
      max_flow: 72      # m³/h through the open valve
      valve: outlet
      dead_time: 1 s

    tuning:
      load_step: 10     # design for an inflow change that takes 10 % of valve to cancel
      weights: averaging
      uncertainty: 0.1  # the model may be 10 % off
      limits:
        deviation: 5    # % of level
        output: 14      # % of valve
        output_rate: 0.5  # % of valve per second

    alarms: {high_high: 90, high: 80, low: 20, low_low: 10}

    simulation:
      initial: {pv: 50, output: 40}
      duration: 2 h
      events:
        - {at: 10 s, load: 10}
        - {at: 70 min, load: 0}

opcua: {host: 127.0.0.1, port: 4840}
web: {host: 127.0.0.1, port: 8080}
state_dir: state/surge-tank
