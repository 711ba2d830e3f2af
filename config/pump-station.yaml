# A wet well, emptied by a pump on a speed drive. It has two level transmitters, and an interlock that stops the pump.
#
#   steadyloop tune config/pump-station.yaml              the gains, and the largest surge that the guard holds
#   steadyloop simulate config/pump-station.yaml          the scenario below, with its faults
#   steadyloop run config/pump-station.yaml --simulate    live, against a simulated PLC
version: 1

devices:
  plc:
    driver: modbus-tcp
    host: 127.0.0.1     # your PLC's address
    port: 5020          # most PLCs use 502
    timeout: 0.5
    heartbeat: {table: holding, address: 10, type: uint16}

x-card: &card           # a 4–20 mA input
  device: plc
  table: input
  type: int16
  raw: [0, 27648]
  range: [0, 100]
  unit: "%"
  valid: [-1.25, 103.125]  # NAMUR NE 43: under 3.8 mA or over 20.5 mA is a fault
  max_rate: 3           # % a second. The level cannot move faster, so a larger jump is a wild reading
  frozen_after: 2 min

loops:
  level:
    description: Wet well level
    period: 0.5
    pv:
      <<: *card
      address: 0
      noise: 0.1        # `steadyloop identify` and the bump test measure this
      backup: {<<: *card, address: 1, tolerance: 3}  # an alarm if the two differ by 3 %
    output:
      device: plc
      table: holding
      address: 0
      type: int16
      raw: [0, 27648]
      range: [0, 100]
      unit: "%"
      limits: [15, 100] # the pump must not run below 15 %
      max_rate: 2       # % a second
      safe: 0           # stop it if both transmitters fail
    # The PLC stops the pump itself. This tells the loop, so that it does not wind up meanwhile.
    track:
      when: {device: plc, table: discrete, address: 0}
      value: 0
    fault_after: 5 s
    setpoint: 50
    guard: {low: 15, high: 90}
    alarms: {low_low: 10, high: 80, high_high: 95}

    model: {kind: tank, area: 4, span: 3, max_flow: 180, valve: outlet, dead_time: 2 s}
    tuning:
      load_step: 10
      weights: averaging
      uncertainty: 0.1
      limits: {deviation: 10, output: 15, output_rate: 0.5}

    simulation:
      initial: {pv: 50, output: 45}
      duration: 8 h
      events:
        - {at: 1 min, load: 10}
        - {at: 2 h, fault: spike}                       # one wild reading
        - {at: 130 min, fault: bad_pv, duration: 10 min}  # the loop runs on the backup
        - {at: 3 h, fault: track, duration: 20 s}       # the interlock stops the pump
        - {at: 6 h, load: 45}                           # a storm

state_dir: state/pump-station
