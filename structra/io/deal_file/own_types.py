"""The user's classes that a file may name. Only the caller adds to them: a file cannot."""

import inspect
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, final

import attrs

from structra.deals.priority.step import Condition, Step
from structra.errors import StructraError, show
from structra.io.deal_file.layout import FORMS
from structra.io.deal_file.mistakes import Mistake
from structra.market.curves import CreditCurve
from structra.market.prepayment import Prepayment
from structra.market.prepayment_model import PrepaymentModel
from structra.market.recovery import Recovery
from structra.models.default_model import DefaultModel
from structra.models.measure import MeasureChange

Types = type | ModuleType | Iterable[type | ModuleType]

# For each kind of term that users may add to, what their classes subclass.
BASES: dict[Any, Any] = {
    **{kind: kind for kind in (DefaultModel, MeasureChange, Step, Condition, CreditCurve, Recovery)},
    Prepayment: PrepaymentModel,
}
# The types that say what a field holds where its annotation does not.
SHAPES = ("none", "list", "tuple", "array", "dict", "date", "term")
_TAKEN = {form.tag for forms in FORMS.values() for form in forms} | set(SHAPES)


def is_built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "structra"


def how_to_make_known(tag: Any) -> str:
    name = tag if isinstance(tag, str) and tag.isidentifier() and len(tag) < 60 else "MyClass"
    return f"For a class of your own, pass --import with its .py file, or types=[{name}] in Python."


@final
@attrs.frozen(eq=False)
class OwnTypes:
    """By name. A name that two classes share, or a class without fields to read, is refused where it is used."""

    _classes: dict[str, list[type]]

    @staticmethod
    def of(owner: str, types: Types) -> "OwnTypes":
        classes: dict[str, list[type]] = {}
        listed: Any = types if isinstance(types, Iterable) and not isinstance(types, str | type) else [types]
        for kind in dict.fromkeys(kind for item in listed for kind in _classes_in(owner, item)):
            if is_built_in(kind):
                continue
            if kind.__name__ in _TAKEN:
                raise StructraError(f'{owner}: the class "{kind.__name__}" has the name of a built-in type. Rename it.')
            classes.setdefault(kind.__name__, []).append(kind)
        return OwnTypes(classes)

    def names(self, kind: Any) -> list[str]:
        """Those that may stand where that kind of term does."""
        return [name for name, classes in self._classes.items() if issubclass(classes[0], BASES.get(kind, ()))]

    def named_in(self, value: Any) -> type | None:
        """The class that a table gives as its `type`, if it is one of these."""
        name = value.get("type") if isinstance(value, dict) else None
        if not isinstance(name, str) or name not in self._classes:
            return None
        found, *others = self._classes[name]
        if others:
            homes = f"{found.__module__} and {others[0].__module__}"
            raise Mistake(f'two classes are named "{name}", from {homes}. Rename one, or make only one known.')
        if not attrs.has(found):
            raise Mistake(f"{name} is no attrs class, so its fields are not known. Decorate it with @attrs.frozen.")
        return found


def _classes_in(owner: str, item: Any) -> Iterator[type]:
    """Of a module: its terms and its own attrs classes, but no other class that it imports."""
    if inspect.isclass(item):
        yield item
    elif isinstance(item, ModuleType):
        for kind in filter(inspect.isclass, list(vars(item).values())):
            is_term = any(base in inspect.getmro(kind) for base in BASES.values())
            if (is_term or (attrs.has(kind) and kind.__module__ == item.__name__)) and not inspect.isabstract(kind):
                yield kind
    else:
        raise StructraError(
            f"{owner}: types has {show(item)}; it must list classes or imported modules, such as [Clayton, my_models]."
        )
