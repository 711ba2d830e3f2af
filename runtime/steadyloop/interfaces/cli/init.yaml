# One loop on a Modbus TCP device. While `mode` below is manual, its first start moves nothing.
#
#   steadyloop run $file --simulate     try it on a simulated tank
#   steadyloop check $file --connect    read the real device, and write nothing
#   steadyloop run $file                then run a bump test and retune, at http://127.0.0.1:8080
#   steadyloop export $file --save      put the model, the limits and a real run's mode into this file
version: 1
state_dir: $state_dir   # for setpoints, gains, history and the audit trail

devices:
  plc:
    driver: modbus-tcp
    host: $host
    port: $port
    unit: 1
    # A counter, by which the PLC can tell that steadyloop has stopped:
    # heartbeat: {table: holding, address: 10, type: uint16}

loops:
  $name:
    period: 200 ms          # the time between scans
    mode: manual            # at the first start; after that, what the operator last chose

    pv:                     # the measurement
      device: plc
      $input
      type: int16
      raw: [0, 27648]       # the card's counts at 4 and 20 mA
      range: [$low, $high]   # what those two mean
      unit: $unit

    output:                 # the valve
      device: plc
      $holding
      type: int16
      raw: [0, 27648]
      range: [0, 100]
      unit: "%"
      safe: $safe   # written on a lasting fault and at a stop: a value, or hold
      # max_rate: 5         # a hard limit on the valve's speed, in % per second

    # alarms: {low: $alarm_low, high: $alarm_high}

    # If you already have gains, give them here, with the sign of the process gain:
    # gains: {kp: -2, ki: -0.05}

    simulation:             # a made-up tank. Delete this section once you control the real process
      plant: {kind: integrating, gain: $gain, dead_time: 1 s}
      initial: {pv: $middle, output: 40}
      noise: $noise
