"""The whole file."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from steadyloop.config.device import DeviceConfig
from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Address, OnOff
from steadyloop.config.records import HistoryConfig, Target
from steadyloop.config.scenario import FmuConfig
from steadyloop.config.servers import ModbusConfig, OpcUaConfig, User, WebConfig
from steadyloop.config.values import NOT_A_KEY, FilePath, Integer, Section

#: The sections for which the file also takes `true` (the defaults) and `false` (None).
SWITCHES = ("opcua", "web", "modbus", "history")


class Realtime(Section):
    priority: Annotated[Integer, Field(ge=1, le=99)] | None = None
    """SCHED_FIFO priority of the scan."""
    cpu: Annotated[Integer, Field(ge=0)] | None = None
    """The core to run the scan on."""
    keep_awake: bool = False
    """Keep that core, or without `cpu` every core, from sleeping. Each then draws the power of a busy core."""


class Config(Section):
    version: Literal[1]
    """The version of this format."""
    devices: dict[str, DeviceConfig] = Field(default_factory=dict)
    """The equipment, by name. `tune` and `simulate` need none."""
    heartbeats: Annotated[dict[str, Address], NOT_A_KEY] = Field(default_factory=dict)  # `devices.*.heartbeat`
    horns: Annotated[dict[str, OnOff], NOT_A_KEY] = Field(default_factory=dict)  # `devices.*.alarm`
    loops: dict[str, LoopConfig]
    """The loops, by name."""
    fmu: FmuConfig | None = None
    """A plant from Modelica or Simulink, for `simulate`, `plant` and `run --simulate`. A plain `run` never loads it."""
    opcua: OpcUaConfig | None = Field(default_factory=OpcUaConfig)
    """The OPC UA server; `false` turns it off."""
    web: WebConfig | None = Field(default_factory=WebConfig)
    """The operator page, the HTTP interface and the metrics; `false` turns them off."""
    modbus: ModbusConfig | None = None
    """A [Modbus TCP server](modbus.md) for panels."""
    history: HistoryConfig | None = Field(default_factory=HistoryConfig)
    """The record of past values; `false` turns it off."""
    notify: tuple[Target, ...] = ()
    """Who is told of alarms."""
    users: tuple[User, ...] = ()
    """Who may log in."""
    realtime: Realtime | None = None
    """Real-time scheduling of the scan process, with its memory locked."""
    source: Annotated[str, NOT_A_KEY] = ""  # the file's name, since two files may share a `state_dir`
    state_dir: FilePath = Field(Path("state"), validate_default=True)
    """The folder for stored changes, history and certificates."""
