"""Who asks for a change, and the entry that it leaves in the audit trail."""

from dataclasses import dataclass

from steadyloop.terms.commands import ROLES, Role
from steadyloop.terms.refusal import Reason, Refusal, number, out_of_range, shown, shown_changes, within

__all__ = ["SCAN", "Actor", "Change", "Reason", "Refusal", "number", "out_of_range", "shown", "shown_changes", "within"]


@dataclass(frozen=True)
class Actor:
    name: str
    role: Role
    door: str  # opcua, web, modbus, cli, file for an edit that a start finds, or scan for what a loop does by itself

    def may(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


SCAN = Actor("steadyloop", "engineer", "scan")


@dataclass
class Change:
    """One attempt to change something. `old` and `new` are text for people."""

    time: float  # wall clock
    actor: Actor
    loop: str
    what: str  # a command's name, or such as edit, login or start
    old: str = ""
    new: str = ""
    refusal: str | None = None
