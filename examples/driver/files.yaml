version: 1
devices:
  board: {driver: files, folder: io}
loops:
  level:
    period: 0.1
    pv:     {device: board, file: level, raw: [0, 4095], range: [0, 100]}
    output: {device: board, file: valve, range: [0, 100], safe: 0}
    setpoint: 50
    gains: {kp: -2, ki: -0.5}
