"""From objects to the plain data that `converter` reads back."""

import datetime
import typing
from collections.abc import Mapping
from typing import Any, final

import numpy as np

from structra.engine.cumulative_loss import CumulativeLoss
from structra.errors import StructraError, show
from structra.io.deal_file.converter import BUILT_IN_SCALES, Reader
from structra.io.deal_file.forms import ByTime, ByYears, Discount, Either, Loss, Plain, Speed
from structra.io.deal_file.layout import FORMS
from structra.io.deal_file.own_fields import is_same, spell_own
from structra.io.deal_file.own_types import BASES, OwnTypes, is_built_in
from structra.io.deal_file.terms import DISCOUNT
from structra.market.curves import CreditCurve
from structra.market.prepayment import Prepayment
from structra.market.rates import DiscountCurve
from structra.market.ratings import RatingScale


def _chosen(kind: Any, value: Any) -> Any:
    """Of a kind with several shapes, that of this value."""
    if kind is Loss:
        return CumulativeLoss if isinstance(value, CumulativeLoss) else CreditCurve
    if kind is Speed:
        return dict[str, Prepayment] if isinstance(value, dict) else Prepayment
    if kind is Discount:
        return _chosen(DISCOUNT, value)
    if isinstance(kind, Either):
        return _chosen(kind.other if isinstance(value, int | float | list) else kind.table, value)
    return kind


@final
class Speller:
    """Spells built-in terms, and those of the classes in `own`. Its `reader` reads what it spells."""

    def __init__(self, own: OwnTypes) -> None:
        self.reader = Reader(own)

    def spell(self, value: Any, kind: Any) -> Any:
        """The plain data that `Reader.read` turns back into `value`."""
        if isinstance(value, np.generic):
            value = value.item()
        kind = _chosen(kind, value)
        if typing.get_origin(kind) is list:
            items = value if isinstance(value, list | tuple) else None
            item_kind = typing.get_args(kind)[0]
            return self.spell(value, item_kind) if items is None else [self.spell(item, item_kind) for item in items]
        if typing.get_origin(kind) is dict:
            if not all(isinstance(key, str) for key in value):
                raise StructraError(
                    f"the keys of {show(value)} cannot be saved, as they are not all text. Convert them."
                )
            return {key: self.spell(item, typing.get_args(kind)[1]) for key, item in value.items()}
        if kind is ByTime and all(isinstance(day, datetime.date) for day in value):
            return {day.isoformat(): number for day, number in value.items()}
        if kind in (ByYears, ByTime):
            return {np.format_float_positional(years, trim="-"): number for years, number in value.items()}
        if kind is Plain and isinstance(value, tuple):
            return [self.spell(item, Plain) for item in value]
        if type(value) is DiscountCurve and not value.breaks:
            return value.forwards[0]
        if kind is RatingScale:
            for name in (name for name, scale in BUILT_IN_SCALES.items() if is_same(scale(), value)):
                return name
        if kind in FORMS:
            return self._term(value, kind)
        return float(value) if kind is float else value

    def spell_keys(self, values: Mapping[str, Any], kinds: Mapping[str, Any]) -> dict[str, Any]:
        return {key: self.spell(value, kinds[key]) for key, value in values.items()}

    def _term(self, term: Any, kind: Any) -> dict[str, Any]:
        if isinstance(term, BASES.get(kind, ())) and not is_built_in(type(term)):
            return spell_own(self, term)
        for form in FORMS[kind]:
            if form.writes is type(term):
                values = form.propose(term)
                try:
                    rebuilt = form.make(values)
                except StructraError:
                    continue
                if is_same(rebuilt, term):
                    return ({"type": form.tag} if form.tag else {}) | self.spell_keys(values, form.keys)
        raise StructraError(
            f"{type(term).__qualname__} cannot be saved: a deal file has no way to write one here. Use a built-in "
            "term, or keep this deal in a script."
        )
