"""The kinds of node that a loop has."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.ua import VariantType

from steadyloop.config.servers import Role
from steadyloop.interfaces.opcua.view import LoopView, Reading
from steadyloop.station.requests import Actor

Scale = tuple[tuple[float, float], str]  # range and unit


@dataclass(frozen=True, eq=False)
class Node:
    """An object, unless it is one of the subclasses. Its id is LOOP.`path`."""

    path: str
    description: str
    applies: Callable[[LoopView], bool] = lambda view: True


@dataclass(frozen=True, eq=False, kw_only=True)
class Variable(Node):
    read: Callable[[LoopView], Reading]
    kind: VariantType = VariantType.Double
    data_type: ua.NodeId | None = None  # where it is narrower than `kind`
    is_array: bool = False
    is_property: bool = False
    is_handshake: bool = False  # a subscriber must see it rise, to know that its fall is the answer
    write: Callable[[LoopView, Actor, Any], Awaitable[object]] | None = None
    #: Such variables of one loop, one after the other in a request, are one change: `write` takes their values by key.
    joint_key: str | None = None
    role: Role = "engineer"  # only to show, in UserAccessLevel: the command layer decides
    scale: Callable[[LoopView], Scale] | None = None
    history: str | None = None  # its column
    choices: Sequence[object] = ()  # where the history stores a value as its place in a list


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(Node):
    call: Callable[..., Awaitable[str]]  # takes the view, the actor and the arguments
    arguments: tuple[tuple[str, VariantType, str], ...] = ()
    role: Role = "engineer"
