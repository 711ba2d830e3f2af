# A wet well of 48 m³ with a duty, an assist and a standby pump on speed drives. The main's pressure limits the flow.
#
#   steadyloop tune config/pump-station.yaml              the gains, and how often the pumps start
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
    alarm: {table: coil, address: 8}  # for the PLC's dialler

x-card: &card {device: plc, table: input, type: int16, raw: [0, 27648]}  # a 4–20 mA input
x-drive: &drive {device: plc, table: holding, type: int16, raw: [0, 27648], range: [0, 100], unit: "%"}

loops:
  level:
    description: Wet well level
    period: 1
    pv:
      <<: *card
      address: 0
      range: [0, 100]
      unit: "%"
      noise: 0.1        # `steadyloop identify` and the bump test measure this
      backup: {<<: *card, address: 1, range: [0, 100]}
    output:
      range: [0, 280]   # the flow of all pumps together
      unit: m³/h
      max_rate: 5       # m³/h a second
      safe: 0           # stop the pumps if both transmitters fail
      pumps:
        - run: {device: plc, table: coil, address: 0}
          speed: {<<: *drive, address: 0}
          fault: {device: plc, table: discrete, address: 0}
        - run: {device: plc, table: coil, address: 1}
          speed: {<<: *drive, address: 1}
          fault: {device: plc, table: discrete, address: 1}
        - run: {device: plc, table: coil, address: 2}
          speed: {<<: *drive, address: 2}
          fault: {device: plc, table: discrete, address: 2}
      staging:
        speed: [80, 100]               # under about 75 % they deliver nothing against the static head
        flow: [[86, 180], [126, 280]]  # at those speeds, with one pump and with two. The third stands by
        band: 20                       # at night one pump is too much, and the level swings by this each way
        min_on: 2 min
        min_off: 3 min
    # The PLC stops the pumps itself. This tells the loop, so that it does not wind up meanwhile.
    track:
      when: {device: plc, table: discrete, address: 8}
      value: 0
    fault_after: 5 s
    setpoint: 50
    guard: {low: 15, high: 90}
    alarms: {low_low: 10, high: 85, high_high: 95}

    model: {kind: tank, area: 16, span: 3, max_flow: 280, valve: outlet, dead_time: 5 s}
    tuning:
      load_step: 50
      weights: averaging
      uncertainty: 0.2
      limits: {deviation: 12, output: 75}

    simulation:
      initial: {pv: 50, output: 120}  # the inflow at the start
      duration: 16 h
      events:
        - {at: 1 min, load: 50}
        - {at: 2 h, fault: spike}                         # one wild reading
        - {at: 130 min, fault: bad_pv, duration: 10 min}  # the loop runs on the backup
        - {at: 3 h, fault: track, duration: 20 s}         # the interlock stops the pumps
        - {at: 5 h, fault: pump, duration: 1 h}           # a pump trips, and the next one starts
        - {at: 7 h, load: 125}                            # a storm, which the pressure limits for a while
        - {at: 9 h, load: 0}
        - {at: 11 h, load: -80}                           # night

  pressure:
    description: Pressure in the rising main
    period: 1
    pv: {<<: *card, address: 2, range: [0, 40], unit: m, noise: 0.05}
    output: {overrides: level, select: low}
    setpoint: 26
    fault_after: 5 s
    alarms: {high_high: 30}
    model: {kind: first_order, gain: 0.035, time_constant: 6 s, dead_time: 2 s}
    tuning: {load_step: 10, uncertainty: 0.3, limits: {sensitivity: 1.4, output_rate: 2}}
    simulation:
      initial: {pv: 21.4}

state_dir: state/pump-station
