# A water heater whose sensor sits far down the pipe: the dead time is longer than the lag.
# A Smith predictor lets the loop act as if there were none, as long as the model is about right.
#
#   steadyloop tune config/heater.yaml --report heater.html
#   steadyloop simulate config/heater.yaml
version: 1

devices:
  plc:
    driver: modbus-tcp
    host: 127.0.0.1     # your PLC's address
    port: 5020          # most PLCs use 502

loops:
  temperature:
    period: 0.5
    pv:
      device: plc
      register: 30001   # as the manual prints it: the first input register
      type: int16
      raw: [0, 10000]   # hundredths of a degree
      range: [0, 100]
      unit: °C
      bad_values: [32767]  # what the card gives for a broken sensor
      filter: 2 s
    output:
      device: plc
      register: 40001
      type: int16
      raw: [0, 27648]
      range: [0, 100]
      unit: "%"
      safe: 0           # heater off on a lasting fault and on stop
    fault_after: 5 s
    after_fault: manual  # after such a fault, wait for an operator
    setpoint: 55
    setpoint_limits: [20, 80]
    controller: smith

    # From a step test: `steadyloop identify` prints this block.
    model: {kind: first_order, gain: 0.8, time_constant: 40 s, dead_time: 62.3 s}

    tuning:
      setpoint_step: 10  # °C
      load_step: 8       # colder inlet water, which takes 8 % more heat
      uncertainty: 0.1
      limits:
        overshoot: 0.5   # °C past a new setpoint
        output: 20       # % of heat
        output_rate: 1   # % per second
        sensitivity: 2

    simulation:
      # The simulated heater is a little stronger and slower than the model, as a real one will be.
      plant: {kind: first_order, gain: 0.85, time_constant: 42 s, dead_time: 66 s}
      initial: {pv: 55, output: 45}
      noise: 0.02
      duration: 40 min
      events:
        - {at: 30 s, setpoint: 65}
        - {at: 20 min, load: 8}

state_dir: state/heater
