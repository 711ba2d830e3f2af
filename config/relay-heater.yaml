# A bath whose heater is on a contactor. The output in % is the share of each cycle for which it is on.
#
#   steadyloop tune config/relay-heater.yaml
#   steadyloop simulate config/relay-heater.yaml --report relay-heater.html
#   steadyloop run config/relay-heater.yaml --simulate
version: 1

devices:
  plc:
    driver: modbus-tcp
    host: 127.0.0.1     # your PLC's address
    port: 5020          # most PLCs use 502
    # A coil stays on if this computer dies. Have the PLC switch the heater off when this stops counting.
    heartbeat: {table: holding, address: 10, type: uint16}

loops:
  temperature:
    description: Bath temperature
    period: 0.5
    pv:
      device: plc
      table: input
      address: 0
      type: int16
      raw: [0, 27648]
      range: [0, 100]
      unit: °C
      noise: 0.05
    output:
      device: plc
      table: coil
      address: 0
      range: [0, 100]
      unit: "%"
      pulse: {cycle: 20 s, min_on: 2 s, min_off: 2 s}  # a longer cycle spares the contactor, and adds ripple
      safe: 0           # off on a lasting fault and on stop
    fault_after: 5 s
    setpoint: 60
    setpoint_limits: [20, 85]
    alarms: {high: 88, high_high: 92}

    model: {kind: first_order, gain: 0.8, time_constant: 10 min, dead_time: 15 s}
    tuning:
      setpoint_step: 5
      load_step: 10     # a cold batch, which takes 10 % more heat
      uncertainty: 0.1
      limits: {deviation: 3, overshoot: 1, output: 25, sensitivity: 1.6}

    simulation:
      initial: {pv: 60, output: 45}
      duration: 3 h
      events:
        - {at: 1 min, load: 10}
        - {at: 90 min, setpoint: 65}

state_dir: state/relay-heater
