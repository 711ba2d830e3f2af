# A stream's temperature, held by a quick trim heater. A slow steam coil helps when the heater runs out, and a slow
# cooler when it is off. For one auxiliary only, delete the other.
#
#   steadyloop tune config/flexible.yaml
#   steadyloop simulate config/flexible.yaml --report flexible.html
#   steadyloop run config/flexible.yaml --simulate
version: 1

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502, unit: 1, timeout: 0.2}

loops:
  temperature:
    period: 0.2
    pv:     {device: plc, table: input,   address: 0, type: float32, range: [0, 120], unit: °C}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 50], unit: kW, safe: 0}
    setpoint: 60

    controller: flexible
    model: {kind: first_order, gain: 0.4, time_constant: 8, dead_time: 3} # the heater alone, in °C per kW
    tuning:
      lambda: 4                # s; how fast the loop answers on the heater. Leave it out for a cautious value
      uncertainty: 0.2         # every regime must be stable with each model 20 % off

    auxiliary:
      high:                    # helps at the heater's 50 kW
        output: {device: plc, table: holding, address: 2, type: float32, range: [0, 100], unit: "%", safe: 0}
        rest: 0                # shut when idle
        model: {kind: second_order, gain: 0.3, time_constants: [10, 40], dead_time: 8}
        start: 35              # kW; the coil joins in from here,
        share: 1               # which keeps the quick heater off its limit for longer
        lambda: 12             # s; how fast the loop answers on the coil alone
      low:                     # helps at the heater's 0 kW
        output: {device: plc, table: holding, address: 4, type: float32, range: [0, 100], unit: "%", safe: hold}
        rest: 0
        model: {kind: first_order, gain: -0.2, time_constant: 35, dead_time: 10} # opening it cools
        share: 0               # plain split range: it never cools while the heater is on

    simulation:
      initial: {pv: 60, output: 25}
      duration: 25 min
      events:
        - {at: 30, setpoint: 61.5}   # the heater alone
        - {at: 3 min, setpoint: 80}  # more than the heater can give
        - {at: 10 min, setpoint: 45} # less than it gives when off
        - {at: 18 min, setpoint: 60}
