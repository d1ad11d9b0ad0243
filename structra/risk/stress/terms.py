"""What a case does to the deals' own terms: prepayment and rates."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, final

import attrs

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.graph import rebuild
from structra.engine.assumptions import at_speeds, on_indexes, speed_of
from structra.errors import StructraError, show, warn
from structra.market.hull_white import HullWhite
from structra.market.prepayment import Prepayment, scaled_smm, scaled_speed
from structra.market.prepayment_model import PrepaymentModel, PrepaymentState, checked_smm
from structra.market.rates import DiscountCurve, FlatIndex, RateIndex
from structra.models.parameters import fields_of, with_fields
from structra.risk.stress.aim import Aim


def stressed_deals(label: str, roots: Sequence[Deal], aims: Sequence[Aim]) -> Sequence[Deal]:
    """The deals at the case's speeds. Its shifts add up and come last, so that a model it brings is shifted too."""
    shift = math.fsum(aim.stress.rate_shift for aim in aims)
    of_speeds = [aim for aim in aims if aim.groups]
    if not shift and not of_speeds:
        return roots
    idle = [aim for aim in of_speeds if aim.stress.prepayment_multiplier != 1]
    moved: list[RateIndex] = []

    def shifted(index: RateIndex) -> RateIndex:
        moved.append(index)
        return _shifted(index, shift)

    def speed(deal: Deal, group: str, own: Any) -> Any:
        multiplier = 1.0  # Of a model, kept apart until its rates have moved.
        for aim in (aim for aim in of_speeds if (deal.name, group) in aim.groups):
            if (replaced := speed_of(aim.stress.prepayment, group, None)) is not None:
                own, multiplier = replaced, 1.0
            if aim.stress.prepayment_multiplier == 1:
                continue
            if isinstance(own, PrepaymentModel):
                multiplier *= aim.stress.prepayment_multiplier
            elif isinstance(own, Prepayment) and any(own.monthly_rates):
                own = scaled_speed(own, aim.stress.prepayment_multiplier)
            else:
                continue
            idle[:] = [other for other in idle if other is not aim]
        if shift and isinstance(own, PrepaymentModel):
            own = _with_rates(own, shifted(own.rates))
        return own if multiplier == 1 else _ScaledModel(own, multiplier)

    def change(deal: Deal) -> Deal:
        pool = at_speeds(deal.pool, functools.partial(speed, deal))
        deal = deal if pool is deal.pool else attrs.evolve(deal, pool=pool)
        return on_indexes(label, deal, shifted) if shift else deal

    changed = rebuild(roots, change)
    for aim in idle:
        warn(
            f"{label} has {show(aim.stress)}, whose prepayment_multiplier has no effect, as its loans do not prepay. "
            "Give a prepayment instead."
        )
    if shift and not moved:
        warn(
            f"{label} shifts rates by {shift:g}, but no coupon floats and no prepayment follows rates, so no loss "
            "changes. Leave rate_shift out."
        )
    return changed


def _shifted(index: RateIndex, shift: float) -> RateIndex:
    if isinstance(index, FlatIndex):
        return FlatIndex(index.rate + shift)
    if isinstance(index, DiscountCurve):
        return DiscountCurve([forward + shift for forward in index.forwards], index.breaks)
    if isinstance(index, HullWhite):
        return with_fields(index, discount=_shifted(index.discount, shift))
    raise StructraError(f"The index {show(index)} cannot be shifted. Use a FlatIndex, a DiscountCurve or a HullWhite.")


def _with_rates(model: PrepaymentModel, rates: Any) -> PrepaymentModel:
    if "rates" in (fields_of(model) or ()):
        return with_fields(model, rates=rates)
    changed = copy.copy(model)
    try:
        object.__setattr__(changed, "rates", rates)
    except AttributeError:
        raise StructraError(
            f"The rates of {type(model).__name__} cannot be set, and so cannot be shifted. Make rates a field."
        ) from None
    return changed


@final
class _ScaledModel(PrepaymentModel):
    """A multiple of a model's CPR. Its burnout follows the pool at the new speed."""

    def __init__(self, model: PrepaymentModel, multiplier: float) -> None:
        self.model, self.multiplier = model, multiplier
        self.rates, self.buckets, self.steady_age = model.rates, model.buckets, model.steady_age

    def smm(self, state: PrepaymentState) -> FloatArray:
        return scaled_smm(self.model, checked_smm(self.model, state), self.multiplier)

    def __repr__(self) -> str:
        return f"{self.multiplier:g} × {self.model!r}"
