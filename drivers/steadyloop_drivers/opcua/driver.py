"""Reading and writing a server's nodes in batches. It polls: a subscription is as silent when dead as when steady."""

from collections.abc import Sequence
from functools import partial

from asyncua import ua

from steadyloop.terms.driver import Fault, Reader, Writer
from steadyloop_drivers.opcua.config import OpcUaKeys
from steadyloop_drivers.opcua.link import Link
from steadyloop_drivers.opcua.location import OpcUaLocation
from steadyloop_drivers.opcua.nodes import Nodes
from steadyloop_drivers.opcua.session import Session, attribute
from steadyloop_drivers.opcua.values import number, to_write, type_of, write_fault


class OpcUaDriver:
    def __init__(self, device: OpcUaKeys) -> None:
        self.link = Link(device)
        self._pinned: dict[int | str, str] = {}

    def reader(self, locations: Sequence[OpcUaLocation]) -> Reader:
        action = partial(_read, Nodes(locations, self._pinned))

        async def read() -> Sequence[float | Fault]:
            result = await self.link.use(action)
            return [result] * len(locations) if isinstance(result, Fault) else result

        return read

    def writer(self, locations: Sequence[OpcUaLocation]) -> Writer:
        nodes = Nodes(locations, self._pinned)

        async def write(values: Sequence[float | None]) -> Sequence[Fault | None]:
            if all(value is None for value in values):
                return [None] * len(values)
            result = await self.link.use(partial(_write, nodes, values), writes=True)
            return [None if value is None else result for value in values] if isinstance(result, Fault) else result

        return write

    async def close(self) -> None:
        await self.link.close()


async def _read(nodes: Nodes, session: Session) -> list[float | Fault]:
    await nodes.resolve(session)
    ids = nodes.ids
    results = iter(await session.read_with_state(nodes.values))
    if session.not_running:
        return [session.not_running] * len(ids)
    points = zip(ids, nodes.on_off, strict=True)
    values = [node if isinstance(node, Fault) else number(next(results), on_off) for node, on_off in points]
    nodes.pin(values)
    return values


async def _write(nodes: Nodes, values: Sequence[float | None], session: Session) -> list[Fault | None]:
    await nodes.resolve(session)
    await session.read_with_state([])
    if session.not_running:
        return [None if value is None else session.not_running for value in values]
    faults: list[Fault | None] = [None] * len(values)
    wanted: dict[int, tuple[ua.NodeId, float]] = {}
    for position, (node, value) in enumerate(zip(nodes.ids, values, strict=True)):
        if value is not None:
            if isinstance(node, Fault):
                faults[position] = node
            else:
                wanted[position] = node, value

    types = nodes.types
    if unknown := [position for position in wanted if position not in types]:
        both = (ua.AttributeIds.Value, ua.AttributeIds.DataType)
        found = await session.read([attribute(wanted[position][0], which) for position in unknown for which in both])
        for position, held, declared in zip(unknown, found[::2], found[1::2], strict=True):
            kind = type_of(held, declared, nodes.on_off[position])
            if isinstance(kind, Fault):
                faults[position] = kind
                del wanted[position]
            else:
                types[position] = kind

    writes: dict[int, ua.WriteValue] = {}
    for position, (node, value) in wanted.items():
        write = to_write(node, types[position], value)
        if isinstance(write, Fault):
            faults[position] = write
        else:
            writes[position] = write
    for position, status in zip(writes, await session.write(list(writes.values())), strict=True):
        faults[position] = write_fault(status)
        if faults[position]:
            types.pop(position, None)  # a new PLC program may have changed it
    return faults
