"""16 tank loops on Modbus TCP, RTU and OPC UA, while requests are lost, late, garbled, NaN or refused.

The tanks are at rest, and `safe` is the valves' working point, so every move of a valve is needless. The real scan and
the real alarms run in this process, with the default `timeout` and `fault_after`.
"""

import asyncio
import gc
import logging
import random
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from benchmarks.figures import Figure
from benchmarks.rig.field import ModbusRtu, ModbusTcp, OpcUa, Wire, on_a_socket, on_a_terminal
from benchmarks.rig.files import write
from steadyloop.config.device import Signal
from steadyloop.config.load import load_config
from steadyloop.records.alarms import Alarms
from steadyloop.scan.scanner import Scanner
from steadyloop.settings.store import Store
from steadyloop.station.commands import Commands
from steadyloop.station.startup import starting_settings
from steadyloop.station.station import Station
from steadyloop.terms.messages import Hello
from steadyloop_drivers.modbus import TcpDevice
from steadyloop_drivers.opcua import OpcUaDevice

SHARES, PERIODS = (0.01, 0.05), (0.1, 1.0)
#: For each period, the connections and buses, and how many devices each has. A device has one loop.
WIRES = ((ModbusTcp, 1), (ModbusTcp, 1), (ModbusTcp, 1), (ModbusRtu, 3), (OpcUa, 1), (OpcUa, 1))
LEVEL, VALVE, GAIN, NOISE, COUNT = 50.0, 40.0, -0.05, 0.02, 100 / 27648
GAINS = {0.1: {"kp": -7, "ki": -0.7}, 1.0: {"kp": -4, "ki": -0.2}}
# Two reads of the same form, so that a reply that is taken for the other one shows.
REGISTERS = [{"table": "holding", "address": address, "type": "float32"} for address in (200, 0)]


@dataclass
class Tank:
    wire: Wire
    period: float
    noise: random.Random
    level: float = LEVEL
    valve: float = VALVE
    moved: float = 0.0  # the valve's largest distance from its working point
    updated: float = field(default_factory=time.monotonic)
    good_scans: int = 0  # in a row, in control
    last_calm: float = 0.0  # when the last scan began that ended three of those, which clears the loop's fault timers
    state: str = ""

    def read(self):
        self._flow()
        return self.wire.measured(round(self.noise.gauss(self.level, NOISE) / COUNT) * COUNT)

    def write(self, valve):
        self._flow()
        self.valve, self.moved = valve, max(self.moved, abs(valve - VALVE))

    def _flow(self):
        now = time.monotonic()
        self.level += GAIN * (self.valve - VALVE) * (now - self.updated)
        self.updated = now


@dataclass
class Trip:
    loop: str
    faults: list[str]  # on its wire, since it was last calm
    alarmed: bool


def measure(folder, quick):
    logging.disable(logging.CRITICAL)
    try:
        calm, _ = asyncio.run(soak(folder / "calm", 0.0, 10 if quick else 30))
        for share in SHARES:
            tanks, trips = asyncio.run(soak(folder / str(share), share, 10 if quick else 120))
            yield from figures(f"{share:.0%} of requests", tanks, trips, calm)
    finally:
        logging.disable(logging.NOTSET)


def figures(name, tanks, trips, calm):
    wires = {tank.wire for tank in tanks.values()}
    yield f"{name}: {sum(len(wire.faults) for wire in wires)} faults in {sum(wire.requests for wire in wires)} requests"
    for trip in trips:
        yield f"    {trip.loop} tripped after: {', '.join(trip.faults) or 'no fault'}"
    yield Figure(f"{name}: trips", "", [len(trips)])
    yield Figure(f"{name}: trips with no high alarm", "", [sum(not trip.alarmed for trip in trips)], most=0)
    yield Figure(f"{name}: trips from a single fault", "", [sum(len(trip.faults) < 2 for trip in trips)], most=0)
    moved, at_best = (max(tank.moved for tank in each.values()) for each in (tanks, calm))
    yield Figure(f"{name}: largest needless move", "%", [moved], "from noise alone", [at_best], most_ratio=2)


async def soak(folder, share, seconds):
    async with AsyncExitStack() as stack:
        tanks, devices, loops = await build_site(stack, share)
        config = load_config(write(folder, loops, devices=devices), need_devices=True).config
        store = Store(config.state_dir)
        settings = starting_settings(config, store, Hello(None, False))
        station = Station(config, settings, simulated=False)
        commands = Commands(station, store, lambda command: None)
        stack.push_async_callback(commands.close)
        alarms, trips = Alarms(station, commands.changes, lambda entry: None), []
        high = []  # the loops that had a high alarm raised in this batch of samples
        alarms.listeners.append(lambda alarm: alarm.active and alarm.priority == "high" and high.append(alarm.loop))

        def watch(samples):
            for sample in samples:
                tank = tanks[sample.loop]
                tank.good_scans = tank.good_scans + 1 if sample.state == "control" else 0
                if tank.good_scans >= 3:
                    tank.last_calm = sample.time
                elif sample.state == "safe" and tank.state != "safe":
                    faults = [kind for when, kind in tank.wire.faults if tank.last_calm <= when <= sample.time + 1]
                    active = any(alarm.active and alarm.priority == "high" for alarm in alarms.of(sample.loop))
                    trips.append(Trip(sample.loop, faults, active or sample.loop in high))
                tank.state = sample.state
            high.clear()

        station.on_samples.append(watch)
        starts = {name: (each.operating, each.law) for name, each in settings.items()}
        scanner = Scanner(config, starts, commands.receive)
        gc.collect()
        gc.freeze()  # or the simulated OPC UA server would stall the scan
        stack.callback(gc.unfreeze)
        scan = asyncio.create_task(scanner.run())
        await asyncio.sleep(seconds)
        scanner.stop()
        await scan
    return tanks, trips


async def build_site(stack, share):
    """The tanks by name, and the file's `devices` and `loops`."""
    tanks, devices, loops, served, wires = {}, {}, {}, {TcpDevice: {}, OpcUaDevice: {}}, {}
    for period in PERIODS:
        for protocol, units in WIRES:
            wire = Wire(protocol, share, random.Random(len(wires)))
            names = wires[wire] = [f"{protocol.__name__}-{period * 1000:g}ms-{len(tanks) + n}" for n in range(units)]
            for unit, name in enumerate(names, 1):
                tank = tanks[name] = Tank(wire, period, random.Random(name))
                if protocol is OpcUa:
                    device = OpcUaDevice(url="opc.tcp://127.0.0.1")
                    points = [{"node": f"ns=2;s={name}.{point}"} for point in ("level", "valve")]
                else:
                    device = TcpDevice(port=len(wires), unit=unit, host="plant", framing=protocol.framing)
                    points = REGISTERS
                level, valve = (device.location(**point) for point in points)
                signals = [Signal(level, tank.read), Signal(valve, lambda tank=tank: tank.valve, tank.write)]
                served[type(device)][name] = device, signals
                loops[name] = loop_on(name, period, *points)
    reached = {}
    for kind, members in served.items():
        reached |= await stack.enter_async_context(kind.serve(members, free_ports=True))
    for wire, names in wires.items():
        devices |= await put_between(stack, wire, names, reached[names[0]].address[1])
    return tanks, devices, loops


async def put_between(stack, wire, names, port):
    """The file's entries for devices that are reached through the wire."""
    if wire.protocol is ModbusRtu:
        terminal = await stack.enter_async_context(on_a_terminal(wire, port))
        return {name: {"driver": "modbus-rtu", "port": terminal, "unit": unit} for unit, name in enumerate(names, 1)}
    port = await stack.enter_async_context(on_a_socket(wire, port))
    if wire.protocol is OpcUa:
        return {names[0]: {"driver": "opcua", "url": f"opc.tcp://127.0.0.1:{port}"}}
    return {names[0]: {"driver": "modbus-tcp", "host": "127.0.0.1", "port": port}}


def loop_on(device, period, level, valve):
    return {
        "period": period,
        "pv": {"device": device, "range": [0, 100], **level},
        "output": {"device": device, "range": [0, 100], "safe": VALVE, **valve},
        "setpoint": LEVEL,
        "mode": "auto",
        "controller": "ip",
        "gains": GAINS[period],
    }
