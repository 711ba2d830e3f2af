"""Where a value lives in a Modbus device, and how its registers spell it."""

from collections.abc import Hashable, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from steadyloop.config.device import Location
from steadyloop.config.values import Integer

Table = Literal["input", "holding", "coil", "discrete"]
Type = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

REGISTERS = 65536
_FLOAT32_MAX = 3.4028234663852886e38
_LIMITS = {
    "int16": (-(2**15), 2**15 - 1),
    "uint16": (0, 2**16 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "uint32": (0, 2**32 - 1),
    "float32": (-_FLOAT32_MAX, _FLOAT32_MAX),
}
_NUMBERINGS: tuple[tuple[int, int, Table], ...] = (
    (10001, 19999, "discrete"),
    (100001, 165536, "discrete"),
    (30001, 39999, "input"),
    (40001, 49999, "holding"),
    (300001, 365536, "input"),
    (400001, 465536, "holding"),
)


def _place(number: int) -> tuple[Table, int]:
    for first, last, table in _NUMBERINGS:
        if first <= number <= last:
            return table, number - first
    raise ValueError(
        f"{number} is not a register's number. Input registers are 30001 to 39999 or 300001 to 365536, and holding "
        "registers 40001 to 49999 or 400001 to 465536. For an address counted from 0, give `table` and `address`. "
        "Coil 00001 is `table: coil` with `address: 0`"
    )


class ModbusLocation(Location):
    """A value in one or more registers, or one bit."""

    table: Table | None = None
    """`input` or `holding` for registers, and `coil` or `discrete` for on/off points. Goes with `address`."""
    address: Annotated[Integer, Field(ge=0, lt=REGISTERS)] | None = None
    """The first register or the bit, counted from 0 as on the wire."""
    # Every class already has an attribute called `register`.
    number: Integer | None = Field(default=None, alias="register")
    """In place of `table` and `address`, the number that manuals print: 30001 or 300001 is input register 0, 40001
    or 400001 is holding register 0, and 10001 or 100001 is discrete input 0."""
    type: Type = "uint16"
    """How the value is stored. The 32-bit types take two registers, and `float64` four."""
    order: Order = "ABCD"
    """The order of the bytes on the wire, A being the most significant: `CDAB` swaps the words, `BADC` the bytes of
    each word, and `DCBA` both."""
    bit: Annotated[Integer, Field(ge=0)] | None = None
    """Makes an on/off point of one bit of a register, for reading. 0 is the least significant."""

    @field_validator("number")
    @classmethod
    def _is_a_register(cls, number: int | None) -> int | None:
        if number is not None:
            _place(number)
        return number

    @model_validator(mode="after")
    def _is_one_place(self) -> Self:
        if self.number is None:
            if self.table is None or self.address is None:
                raise ValueError(
                    "a Modbus point needs `table` (input, holding, coil or discrete) with `address` (counted from 0), "
                    "or `register` (such as 40001)"
                )
        elif self.table is not None or self.address is not None:
            raise ValueError("`register` already says the table and the address: give it alone, or leave it out")
        if self.in_bit_table and (self.bit is not None or (self.type, self.order) != ("uint16", "ABCD")):
            what = "a coil" if self.table == "coil" else "a discrete input"
            raise ValueError(f"{what} is one bit: leave out `type`, `order` and `bit`, or name a register")
        if self.bit is not None and not self.is_integer():
            raise ValueError(f"`bit` needs a whole number, and a {self.type} is none: leave out `type` or `bit`")
        if self.bit is not None and self.bit >= 16 * self.words:
            raise ValueError(f"a {self.type} has the bits 0 to {16 * self.words - 1}, so there is no `bit` {self.bit}")
        if self.place[1] + self.words > REGISTERS:
            raise ValueError(f"a {self.type} takes {self.words} registers, and the last address is {REGISTERS - 1}")
        return self

    @property
    def place(self) -> tuple[Table, int]:
        """The table and the first address, however the file spells them."""
        if self.number is not None:
            return _place(self.number)
        assert self.table is not None and self.address is not None
        return self.table, self.address

    @property
    def in_bit_table(self) -> bool:
        return self.place[0] in ("coil", "discrete")

    @property
    def words(self) -> int:
        """How many addresses the value takes."""
        return int(self.type[-2:]) // 16

    def cells(self) -> Sequence[Hashable]:
        table, first = self.place
        return [(table, address) for address in range(first, first + self.words)]

    def raw_limits(self) -> tuple[float, float] | None:
        return (0, 1) if self.is_on_off() else _LIMITS.get(self.type)

    def is_integer(self) -> bool:
        return "int" in self.type

    def is_on_off(self) -> bool:
        return self.in_bit_table or self.bit is not None

    def why_read_only(self) -> str | None:
        table = self.place[0]
        if self.bit is not None:
            return "one `bit` of a register cannot be written without the others: use `table: coil`"
        if table == "discrete":
            return "discrete inputs cannot be written: use `table: coil`"
        if table == "input":
            return "input registers cannot be written: use `table: holding`, or a `register` from 40001"
        return None
