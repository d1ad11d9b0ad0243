"""From parsed TOML to objects, by the tables in `layout`. Nothing is coerced, and nothing is imported."""

import datetime
import re
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, final

from structra.deals.waterfall import Waterfall
from structra.engine.cumulative_loss import CumulativeLoss
from structra.errors import show, suggest
from structra.io.deal_file.forms import ByTime, ByYears, Discount, Either, Form, Loss, Name, Plain, Ratio, Speed, When
from structra.io.deal_file.layout import FORMS, DealTable, LoansTable
from structra.io.deal_file.mistakes import Mistake, at, item_place, key_place, wrong_kind
from structra.io.deal_file.own_fields import read_own
from structra.io.deal_file.own_types import BASES, OwnTypes, how_to_make_known
from structra.io.deal_file.terms import DISCOUNT
from structra.io.rating_files import read_transition_matrix
from structra.market.curves import CreditCurve
from structra.market.prepayment import Prepayment
from structra.market.rates import RateIndex, as_discount_curve
from structra.market.ratings import RatingScale
from structra.market.transitions import TransitionMatrix

BUILT_IN_SCALES = {"moodys": RatingScale.moodys, "rating_factors": RatingScale.from_rating_factors}


def _exactly(wanted: str, *kinds: type) -> Callable[[Any, Any], Any]:
    def read(value: Any, _: Any) -> Any:
        if type(value) not in kinds:
            raise wrong_kind(value, wanted)
        return value

    return read


def _number(value: Any, _: Any = None) -> float:
    if type(value) not in (int, float):
        raise wrong_kind(value, "a number, without quotes" + ": write 3% as 0.03" * str(value).endswith("%"))
    try:
        return float(value)
    except OverflowError:
        raise Mistake("the number is too large. Correct it.") from None


def _whole(value: Any, _: Any) -> int:
    if type(value) is int or (type(value) is float and value.is_integer() and abs(value) <= 2**53):
        return int(value)
    raise wrong_kind(value, "a whole number")


def _date(value: Any, _: Any) -> datetime.date:
    try:
        return value if type(value) is datetime.date else datetime.date.fromisoformat(value)
    except (TypeError, ValueError):
        raise wrong_kind(value, "a date, such as 2027-01-25") from None


def _by_years(table: Any, _: Any) -> dict[float, float]:
    points = {}
    for years, value in _table(table, "a table from years to numbers, such as { 1 = 0.01, 5 = 0.02 }").items():
        with at(key_place(years)):
            if isinstance(value, dict) or not re.fullmatch(r"[0-9]+(\.[0-9]+)?", years):
                raise Mistake('each key must be a time in years; one with a point needs quotes, as in "0.5" = 0.01.')
            if float(years) in points:
                raise Mistake("this time is given twice. Keep one.")
            points[float(years)] = _number(value)
    return points


def _by_time(table: Any, _: Any) -> dict[Any, float]:
    if not isinstance(table, dict) or not any("-" in key[1:] for key in table):
        return _by_years(table, _)
    points = {}
    for day, value in table.items():
        with at(key_place(day)):
            points[_date(day, _)] = _number(value)
    return points


def _table(value: Any, wanted: str = "a table") -> dict[str, Any]:
    if not isinstance(value, dict):
        raise wrong_kind(value, wanted)
    return value


def _choose(kind: Any, value: Any, own: OwnTypes) -> tuple[Form, dict[str, Any]]:
    """The form that a table is written in, and the table without its `type`."""
    forms = FORMS[kind]
    if len(forms) == 1 and not forms[0].tag:
        return forms[0], _table(value)
    tagged = {form.tag: form for form in forms if form.tag}
    led = {form.name: form for form in forms if not form.tag}
    first = f'type = "{forms[0].tag}", ...' if forms[0].tag else f"{forms[0].name} = ..."
    table = dict(_table(value, f"a table, such as {{ {first} }}"))
    if "type" in table and tagged:
        tag = table.pop("type")
        if isinstance(tag, str) and tag in tagged:
            return tagged[tag], table
        if isinstance(tag, str) and tag in led:
            raise Mistake(f'"{tag}" is a key, not a type. Write {{ {tag} = ... }}.')
        advice = f" {how_to_make_known(tag)}" * (kind in BASES)
        raise Mistake(f"the type {show(tag)} is not known. {suggest(tag, [*own.names(kind), *tagged])}{advice}")
    given = [key for key in table if key in led]
    if len(given) == 1:
        return led[given[0]], table
    if given:
        raise Mistake(f"it has both {given[0]} and {given[1]}. Keep one.")
    if not led:
        raise Mistake(f"it has no type. {suggest('', tagged)}")
    raise Mistake(f"no key says what it is. {suggest(next(iter(table), ''), [*led, *['type'] * bool(tagged)])}")


@final
class Reader:
    """Builds objects from values. `rates` and `scales` hold the indexes and rating scales that have names.

    `locate` finds a file that a value names, and `own` has the user's classes that may be built.
    """

    def __init__(self, own: OwnTypes) -> None:
        import cattrs

        self.own = own
        self.rates: dict[str, RateIndex] = {}
        self.scales: dict[str, RatingScale] = {}
        self.locate: Callable[[str], Path] = Path
        self._converter = converter = cattrs.Converter()
        hooks: dict[Any, Callable[[Any, Any], Any]] = {
            float: _number,
            int: _whole,
            str: _exactly("text, in quotes", str),
            bool: _exactly("true or false", bool),
            datetime.date: _date,
            Name: _exactly("text or a whole number", str, int),
            Ratio: lambda value, _: None if value is False else _number(value),
            ByYears: _by_years,
            ByTime: _by_time,
            When: lambda value, _: _date(value, _) if isinstance(value, str | datetime.date) else _number(value),
            Plain: lambda value, _: value,
            Discount: lambda value, _: self.read(value, RateIndex if isinstance(value, str) else DISCOUNT),
            Loss: self._loss,
            Speed: self._speed,
            **dict.fromkeys(FORMS, self._form),
            RateIndex: self._index,
            RatingScale: self._scale,
            TransitionMatrix: self._transitions,
        }
        for kind, hook in hooks.items():
            converter.register_structure_hook(kind, hook)
        converter.register_structure_hook_func(lambda kind: isinstance(kind, Either), self._either)
        converter.register_structure_hook_func(lambda kind: typing.get_origin(kind) is dict, self._mapping)
        converter.register_structure_hook_func(lambda kind: typing.get_origin(kind) is list, self._list)

    def read(self, value: Any, kind: Any) -> Any:
        return self._converter.structure(value, kind)

    def _part(self, place: str, value: Any, kind: Any) -> Any:
        with at(place):
            return self.read(value, kind)

    def _form(self, value: Any, kind: Any) -> Any:
        if kind in BASES and (found := self.own.named_in(value)):
            if not issubclass(found, BASES[kind]):
                raise Mistake(f"{found.__name__} is no {BASES[kind].__name__}, which is wanted here. Subclass that.")
            return read_own(self, found, value)
        form, table = _choose(kind, value, self.own)
        keys = form.keys
        for key in table:
            if key not in keys:
                advice = suggest(key, keys)
                if kind in (LoansTable, Waterfall) and key in FORMS[DealTable][0].keys:
                    advice = "It is a key of the deal: put it directly under [[deals]], above any other header."
                raise Mistake(f"the key {show(key)} is not known here. {advice}")
        if missing := [key for key in form.required if key not in table]:
            raise Mistake(f'the key "{missing[0]}" is missing. Add it.')
        return form.make({key: self._part(key_place(key), item, keys[key]) for key, item in table.items()})

    def _index(self, value: Any, kind: Any) -> Any:
        if isinstance(value, str):
            if value not in self.rates:
                raise Mistake(f"[rates] has no index named {show(value)}. {suggest(value, self.rates)}")
            return self.rates[value]
        return self._form(value, kind) if isinstance(value, dict) else as_discount_curve("Rate", _number(value), "it")

    def _scale(self, value: Any, kind: Any) -> RatingScale:
        if isinstance(value, dict):
            curves = value.get("curves")
            if isinstance(curves, dict) and all(isinstance(curve, dict) for curve in curves.values()):
                return self._form(value, kind)
            return RatingScale(self.read(value, dict[str, ByYears]))
        if (name := self.read(value, str)) in self.scales:
            return self.scales[name]
        if name not in BUILT_IN_SCALES:
            raise Mistake(
                f"no scale is named {show(name)}. {suggest(name, [*self.scales, *BUILT_IN_SCALES])} "
                "A file's own are named under [rating_scales]."
            )
        return BUILT_IN_SCALES[name]()

    def _transitions(self, value: Any, kind: Any) -> Any:
        return read_transition_matrix(self.locate(value)) if isinstance(value, str) else self._form(value, kind)

    def _loss(self, value: Any, _: Any) -> Any:
        is_cumulative = isinstance(value, dict) and "type" not in value and value.keys() & {"total", "timing"}
        return self.read(value, CumulativeLoss if is_cumulative else CreditCurve)

    def _speed(self, table: Any, _: Any) -> Any:
        by_group = isinstance(table, dict) and table and all(isinstance(value, dict) for value in table.values())
        return self.read(table, dict[str, Prepayment] if by_group else Prepayment)

    def _either(self, value: Any, kind: Either) -> Any:
        return self.read(value, kind.table if isinstance(value, dict) else kind.other)

    def _mapping(self, value: Any, kind: Any) -> dict[str, Any]:
        item_kind = typing.get_args(kind)[1]
        return {key: self._part(key_place(key), item, item_kind) for key, item in _table(value).items()}

    def _list(self, value: Any, kind: Any) -> list[Any]:
        items, item_kind = value if isinstance(value, list) else [value], typing.get_args(kind)[0]
        return [self._part(item_place(position, item), item, item_kind) for position, item in enumerate(items)]
