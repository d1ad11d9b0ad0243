"""How the format declares a table: its keys, the type of each, and what it builds."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NewType, final

import attrs

# Values that may take more than one shape. `converter` reads each.
Name = NewType("Name", object)
"""Text, or a whole number: a tranche's name or position, an obligor, a sheet."""
Ratio = NewType("Ratio", object)
"""A number, or false for none."""
ByYears = NewType("ByYears", object)
"""A table from years to numbers."""
ByTime = NewType("ByTime", object)
"""That, or a table from dates to numbers."""
When = NewType("When", object)
"""A date, or a number of years."""
Plain = NewType("Plain", object)
"""Any value, which whatever takes it checks."""
Loss = NewType("Loss", object)
"""A credit curve, or a cumulative loss."""
Speed = NewType("Speed", object)
"""A prepayment speed, or a table of them by loan group."""
Discount = NewType("Discount", object)
"""A flat rate, a discount curve, or the name of one."""


@final
@attrs.frozen
class Either:
    """`table` if the value is a table, and `other` if it is not."""

    other: Any
    table: Any


@final
@attrs.frozen(eq=False)
class Form:
    """One way to write an object.

    Attributes:
        tag: Its `type`. A form without one is known by its first key.
        build: Makes the object from the keys' values, in order if `by_position`, and otherwise by name.
        required: The type of each key that must be given. `optional` has the rest.
        writes: The class whose objects it can write: by default `build`, if that is a class.
        values: Proposes the keys' values for an object; by default, its attributes of the same names.
    """

    tag: str | None
    build: Callable[..., Any]
    required: Mapping[str, Any]
    optional: Mapping[str, Any] = attrs.field(factory=dict)
    by_position: bool = attrs.field(default=False, kw_only=True)
    writes: type | None = attrs.field(kw_only=True)
    values: Callable[[Any], dict[str, Any]] | None = attrs.field(default=None, kw_only=True)

    @writes.default
    def _class_built(self) -> type | None:
        return self.build if inspect.isclass(self.build) else None

    @property
    def name(self) -> str:
        return self.tag or next(iter(self.required))

    @property
    def keys(self) -> dict[str, Any]:
        return {**self.required, **self.optional}

    def make(self, values: Mapping[str, Any]) -> Any:
        if self.by_position:
            return self.build(*(values[key] for key in self.keys if key in values))
        return self.build(**values)

    def propose(self, term: Any) -> dict[str, Any]:
        """The values that may rebuild `term`, without those at their defaults."""
        if self.values is not None:
            return self.values(term)
        fields = attrs.fields_dict(type(term))
        values = {key: getattr(term, key) for key in self.keys}
        return {k: v for k, v in values.items() if k in self.required or (v != fields[k].default and v != {})}


def table_of(required: dict[str, Any], optional: dict[str, Any]) -> tuple[Form]:
    """The one form of a table that is read as a dictionary."""
    return (Form(None, dict, required, optional, writes=None),)
