"""A command on its way: who gave it, to which loop, and which values they were shown when they gave it."""

from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from steadyloop.control.law import Law
from steadyloop.settings.design import GAINS
from steadyloop.settings.operating import manual_values
from steadyloop.station.requests import Change
from steadyloop.station.station import LoopState
from steadyloop.terms.refusal import Reason, Refusal, shown


def settable(loop: LoopState) -> dict[str, Any]:
    """All that commands can change, as JSON values. One that nobody can set in this mode is None."""
    settings, previous = loop.settings, loop.settings.previous
    return {
        "mode": loop.mode,
        "setpoint": None if loop.mode == "cascade" else loop.setpoint,
        **manual_values(loop.config, settings.operating),
        "ratio": loop.ratio,
        "gains": _gains(settings.law),
        "applied": settings.applied,
        "draft": settings.draft,
        "previous": previous and {"gains": _gains(previous.law), "applied": previous.applied},
    }


def _gains(law: Law | None) -> dict[str, float] | None:
    return {key: getattr(law, key) for key in GAINS} if law else None


@dataclass(frozen=True)
class Order:
    loop: LoopState
    change: Change  # its entry in the audit trail, in which the handler fills in `old`
    shown: Mapping[str, object]  # any part of `settable`

    def check_shown(self) -> None:
        if self.shown and (changed := list(_changed(self.shown, settable(self.loop)))):
            raise Refusal(Reason.WRONG_STATE, f"this has changed meanwhile, so look again: {'; '.join(changed[:5])}")

    @asynccontextmanager
    async def holding(self) -> AsyncIterator[LoopState]:
        """Keep other changes out. One may have come while this order waited for its turn."""
        async with self.loop.lock:
            self.check_shown()
            yield self.loop


def _changed(then: Mapping[str, object], now: Mapping[str, object], within: str = "") -> Iterator[str]:
    for key, old in then.items():
        if key not in now:
            raise Refusal(Reason.UNKNOWN, f"this loop has no {within}{shown(key)}")
        if isinstance(old, dict) and isinstance(new := now[key], dict):
            yield from _changed(old, new, f"{within}{key} ")
        elif old != now[key]:
            yield f"{within}{key} is now {shown(now[key])}, not {shown(old)}"
