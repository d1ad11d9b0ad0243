"""What the annotations of a user's class say that its fields hold."""

import collections.abc
import functools
import inspect
import sys
import types
import typing
from typing import Any, final

import attrs
import numpy as np

from structra.deals.loan import Loan
from structra.io.deal_file.own_types import BASES
from structra.market.rates import Floating, RateIndex
from structra.market.ratings import RatingScale
from structra.market.transitions import TransitionMatrix

# The built-in terms that a field may hold, by the key that introduces one where no annotation does.
TERMS: dict[str, Any] = {
    **dict(zip(("model", "measure", "step", "condition", "curve", "recovery", "prepayment"), BASES, strict=True)),
    "index": RateIndex,
    "coupon": Floating,
    "loan": Loan,
    "rating_scale": RatingScale,
    "transitions": TransitionMatrix,
}


def term_key(kind: type) -> str | None:
    """The key in `TERMS` of a class's family."""
    return next((key for key, family in TERMS.items() if issubclass(kind, (family, BASES.get(family, family)))), None)


@final
@attrs.frozen
class Hint:
    """An annotation's alternatives, each a class with its arguments. With none, anything goes."""

    options: tuple[tuple[type, tuple[Any, ...]], ...] = ()

    @staticmethod
    def of(annotation: Any) -> "Hint":
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if origin in (typing.Union, types.UnionType):
            parts = [Hint.of(part).options for part in arguments]
            return Hint(sum(parts, ()) if all(parts) else ())
        if origin is typing.Annotated:
            return Hint.of(arguments[0])
        kind = origin or annotation
        if hasattr(kind, "__value__"):  # An alias, as NumPy's NDArray may be.
            return Hint.of(kind.__value__)
        is_testable = inspect.isclass(kind) and kind not in (Any, object) and not getattr(kind, "_is_protocol", False)
        return Hint(((kind, arguments),) if is_testable and not typing.is_typeddict(kind) else ())

    def allows(self, value: Any) -> bool:
        kinds = tuple(kind for kind, _ in self.options)
        if isinstance(value, bool | str):  # Neither passes for the number or the sequence that it is to Python.
            return not kinds or type(value) in kinds
        is_real = isinstance(value, int | float) and any(issubclass(kind, float | np.floating) for kind in kinds)
        return not kinds or is_real or isinstance(value, kinds)

    @property
    def wanted(self) -> str:
        words = {
            float: "a number, without quotes",
            int: "a whole number",
            str: "text, in quotes",
            bool: "true or false",
        }
        return " or ".join(words.get(kind, f"a {kind.__name__}") for kind, _ in self.options if kind is not type(None))

    @property
    def term(self) -> str | None:
        """The family of the term that a table means."""
        return next((key for kind, _ in self.options if (key := term_key(kind))), None)

    @property
    def sequence(self) -> type | None:
        """What a list means, if the annotation says."""
        return self._first(list, tuple, np.ndarray)[0]

    def item(self, position: int) -> "Hint":
        kind, arguments = self._first(list, tuple, np.ndarray)
        if kind is np.ndarray or not arguments:
            return Hint()
        if len(arguments) == 1 or arguments[-1] is ...:
            return Hint.of(arguments[0])
        return Hint.of(arguments[position]) if position < len(arguments) else Hint()

    @property
    def entry(self) -> tuple["Hint", "Hint"]:
        """Of a mapping's keys and values."""
        arguments = self._first(dict)[1]
        return (Hint.of(arguments[0]), Hint.of(arguments[1])) if len(arguments) == 2 else (Hint(), Hint())

    def _first(self, *shapes: type) -> tuple[type | None, tuple[Any, ...]]:
        for kind, arguments in self.options:
            is_abstract = kind.__module__ == collections.abc.__name__
            for shape in reversed(shapes):
                if kind is shape or (is_abstract and shape is not np.ndarray and issubclass(shape, kind)):
                    return shape, arguments
        return None, ()


@functools.lru_cache(maxsize=256)
def keyed_fields(kind: Any) -> dict[str, tuple[Any, Hint]]:
    """The fields that the class is built from, by their keys: its arguments' names, but `type_` for `type`."""
    fields = {field.alias: field for field in attrs.fields(kind) if field.init}
    spare = "type_"
    while spare in fields:
        spare += "_"
    return {spare if key == "type" else key: (field, _hint(kind, field)) for key, field in fields.items()}


def _hint(kind: type, field: Any) -> Hint:
    """Field by field, so that a name imported only for type checkers costs no other field its annotation."""
    try:
        home = next((base for base in kind.__mro__ if field.name in inspect.get_annotations(base)), kind)
        scope = getattr(sys.modules.get(home.__module__), "__dict__", {})
        holder = types.SimpleNamespace(__annotations__={"field": field.type or Any})
        return Hint.of(typing.get_type_hints(holder, scope, {kind.__name__: kind})["field"])
    except (NameError, AttributeError, TypeError, SyntaxError):
        return Hint()
