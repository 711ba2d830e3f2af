"""Sample files, and loading them from text."""

import re

import pytest

from steadyloop.config.load import ConfigError, load_config

HASH = f"scrypt.16.8.1.{'5a' * 16}.{'c3' * 32}"

TANK = """\
version: 1
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 502, unit: 1, timeout: 0.2}
loops:
  level:
    period: 0.1
    pv: {device: plc, table: input, address: 10, type: uint16, raw: [0, 27648], range: [0, 100], unit: "°C"}
    output: {device: plc, table: holding, address: 0, type: float32, range: [0, 100], unit: "%", safe: hold}
    setpoint: 50
    mode: auto
    controller: ip
    model: {kind: integrating, gain: -0.02, dead_time: 0.3}
    tuning:
      load_step: 10
      uncertainty: 0.2
      limits: {deviation: 2, output: 14, output_rate: 2}
    simulation:
      initial: {pv: 50, output: 40}
      duration: 300
      events:
        - at: 10
          load: 10
        - {at: 150, setpoint: 52}
opcua: {host: 127.0.0.1, port: 4840}
web: {host: 127.0.0.1, port: 8080}
state_dir: state
"""

PLANT = f"""\
version: 1
x-point: &point {{device: plc, range: [0, 100]}}
devices:
  plc:
    driver: modbus-tcp
    host: 127.0.0.1
    heartbeat: {{register: 40100}}
  scada:
    driver: opcua
    url: opc.tcp://127.0.0.1:4841
    server_certificate: server.der
    certificate: client.der
    private_key: client.pem
    username: controller
    password: hunter2
loops:
  level:
    period: 1
    pv: {{<<: *point, register: 30001, bad_values: [32767]}}
    output: {{loop: flow}}
    gains: {{kp: -2, ki: -0.02}}
    feedforward: {{device: scada, node: ns=2;s=FT1, range: [0, 60], gain: 1}}
    alarms: {{low: 10, high: 90}}
  flow:
    period: 0.1
    mode: cascade
    pv: {{device: plc, register: 30002, range: [0, 60], unit: m³/h}}
    output: {{<<: *point, register: 40001, safe: 0}}
    setpoint_limits: [5, 50]
    controller: pid
    model: {{kind: first_order, gain: 0.6, time_constant: 2, dead_time: 0.5}}
    tuning: {{load_step: 5, weights: {{error: 1, output_rate: 2}}}}
  oven:
    period: 1
    controller: flexible
    pv: {{<<: *point, register: 30003}}
    output: {{<<: *point, register: 40002, safe: 0}}
    model: {{kind: second_order, gain: 1, time_constants: [20, 5]}}
    tuning: {{lambda: 10}}
    auxiliary:
      high:
        output: {{device: scada, node: ns=2;s=Boost, range: [0, 100], safe: 0}}
        rest: 0
        model: {{kind: first_order, gain: 1, time_constant: 60}}
users:
  - name: operator1
    role: operator
    password_hash: {HASH}
"""


def edited(text, *changes):
    """`text` with the first of each old string replaced by the new one after it."""
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new, 1)
    return text


def load(folder, text, **options):
    path = folder / "plant.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(path, **options).config


def errors(folder, text, **options):
    """The messages, each from its line number on."""
    with pytest.raises(ConfigError) as caught:
        load(folder, text, **options)
    return [re.sub(r"^.*?plant\.yaml: ?", "", line) for line in str(caught.value).split("\n")]
