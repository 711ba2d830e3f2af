import subprocess
import sys

import pytest
from pydantic import ValidationError

from steadyloop_drivers.modbus import RtuDevice, TcpDevice
from steadyloop_drivers.opcua import OpcUaDevice
from tests.drivers.devices import at

node = OpcUaDevice.location
URL = "opc.tcp://127.0.0.1"


@pytest.mark.parametrize(
    ("register", "place"),
    [
        (40001, ("holding", 0)),
        (49999, ("holding", 9998)),
        (30001, ("input", 0)),
        (10001, ("discrete", 0)),
        (165536, ("discrete", 65535)),
        ("30011", ("input", 10)),
        (300001, ("input", 0)),
        (400101, ("holding", 100)),
        (465536, ("holding", 65535)),
    ],
)
def test_registers_as_manuals_print_them(register, place):
    assert at(register=register).cells() == [place]


@pytest.mark.parametrize(
    ("kind", "keys", "advice"),
    [
        *[(at, {"register": n}, "40001 to 49999") for n in (0, 1, 10000, 20001, 30000, 40000, 50000, 400000, 465537)],
        (at, {"register": 1}, "Coil 00001 is `table: coil`"),
        (at, {"table": "coil", "address": 0, "type": "float32"}, "a coil is one bit"),
        (at, {"register": 10001, "bit": 0}, "a discrete input is one bit"),
        (at, {"register": 40001, "bit": 16}, "bits 0 to 15"),
        (at, {"register": 40001, "bit": 1, "type": "float32"}, "needs a whole number"),
        (at, {"address": 3}, "needs `table`"),
        (at, {"register": 40001, "table": "holding"}, "give it alone"),
        (at, {"table": "input", "address": 65535, "type": "float32"}, "takes 2 registers"),
        (at, {"register": 40001, "order": "CDBA"}, "CDAB"),
        (TcpDevice, {"host": "127.0.0.1:502"}, "under `port`"),
        (TcpDevice, {"host": "127.000.000.010"}, "leading zeros"),
        (TcpDevice, {"host": "plc", "pause": 0.01}, "needs `framing: rtu`"),
        (TcpDevice, {"host": "plc", "framing": "rtu", "unit": 0}, "broadcast"),
        (RtuDevice, {"port": "COM3", "pause": 10}, "like 10 ms"),
        (RtuDevice, {"port": "502"}, "/dev/ttyUSB0"),
        (RtuDevice, {"port": "COM3", "unit": 0}, "1"),
        *[(node, {"node": text}, "like ns=2;s=LT101") for text in ("LT101", "ns=2;i=x", "ns=70000;i=1", "ns=2;g=1")],
        *[(OpcUaDevice, {"url": url}, "like opc.tcp://") for url in ("127.0.0.1:4840", "http://a", f"{URL}:99999")],
        (OpcUaDevice, {"url": "opc.tcp://a:b@127.0.0.1"}, "use `username`"),
        (OpcUaDevice, {"url": URL, "username": "a", "password": "b"}, "only sent encrypted"),
        (OpcUaDevice, {"url": URL, "username": "a"}, "both"),
        (OpcUaDevice, {"url": URL, "certificate": "a", "private_key": "b"}, "needs `server_certificate`"),
        (OpcUaDevice, {"url": URL, "security_policy": "Basic256Sha256"}, "needs `server_certificate`"),
    ],
)
def test_a_wrong_key_is_told_what_would_be_right(kind, keys, advice):
    with pytest.raises(ValidationError, match=advice):
        kind(**keys)


def test_two_spellings_of_one_place_are_seen_to_be_one(tmp_path):
    assert set(at(register=40002).cells()) < set(at(table="holding", address=0, type="float32").cells())
    assert node(node="ns=2;i=7").cells() == node(node="ns=02; i=007").cells() != node(node="ns=2;s=7").cells()
    assert TcpDevice(host="localhost").identity() == TcpDevice(host="127.0.0.1", port=502).identity()
    assert OpcUaDevice(url=URL).identity() == OpcUaDevice(url="opc.tcp://localhost:4840/ua").identity()
    beside_the_file = RtuDevice.model_validate({"port": "./tty"}, context={"folder": tmp_path})
    assert beside_the_file.identity() == RtuDevice(port=str(tmp_path / "tty")).identity()


def test_the_keys_load_no_protocol_library():
    code = "import sys, steadyloop_drivers.modbus, steadyloop_drivers.opcua; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pymodbus", "asyncua", "serial", "cryptography"} & set(loaded)


def test_which_points_are_on_off_and_which_of_them_can_be_written():
    relay, switch, flag = at(table="coil", address=0), at(table="discrete", address=0), at(register=40001, bit=0)
    assert [(p.is_on_off(), p.raw_limits()) for p in (relay, switch, flag)] == [(True, (0, 1))] * 3
    assert at(register=40001).is_on_off() is False and node(node="i=1").is_on_off() is None
    assert relay.why_read_only() is None and all("`table: coil`" in p.why_read_only() for p in (switch, flag))
    assert relay.cells() != at(register=40001).cells()


def test_what_the_store_keeps_of_a_place_is_as_in_the_first_release():
    assert at(register=40001).model_dump(exclude_defaults=True) == {"number": 40001}
    assert node(node="i=1").as_number().model_dump(exclude_defaults=True) == {"node": "i=1"}
