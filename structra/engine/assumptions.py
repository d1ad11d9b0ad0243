"""The same deal under other prepayments, defaults, recoveries or rates."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from structra.deals.columns import Coded
from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order, rebuild
from structra.deals.loan import Loan
from structra.deals.pool import Assets, Pool
from structra.engine.coupon_rates import floating_coupons
from structra.engine.cumulative_loss import CumulativeLoss, curve_for
from structra.errors import StructraError, show, suggest, warn
from structra.market.curves import CreditCurve
from structra.market.prepayment import Prepayment
from structra.market.prepayment_model import PrepaymentModel
from structra.market.rates import FlatIndex, Floating, RateIndex
from structra.market.recovery import Recovery
from structra.models.parameters import fields_of, with_fields
from structra.validators import FRACTION, RATE, Instance

_OWNER = "with_assumptions"
DEAL = Instance(Deal, "one Deal")

Speed = Prepayment | PrepaymentModel | Mapping[str, Prepayment | PrepaymentModel]


def with_assumptions(
    deal: Deal,
    *,
    prepayment: Speed | None = None,
    curve: CreditCurve | CumulativeLoss | None = None,
    recovery: float | Recovery | None = None,
    index: float | RateIndex | None = None,
) -> Deal:
    """The deal, with these in place of every loan's own, in every group, purchase and deal beneath it.

    Args:
        deal: It is not changed.
        prepayment: One speed, or `{group name: speed}` for those groups only.
        curve: All the loans' default risk. A `CumulativeLoss` is met in each deal, at the new speed and recovery.
        recovery: A fraction, or a `Recovery`.
        index: For every `Floating`, whether a loan's, a tranche's or a step's. A number is a `FlatIndex`.
    """
    graph = deals_in_order([DEAL.check(_OWNER, "deal", deal)])
    check_group_names(_OWNER, prepayment, [group.name for each in graph for group in each.loan_groups])
    if recovery is not None and not isinstance(recovery, Recovery):
        FRACTION.check(_OWNER, "recovery", recovery)

    if index is not None:
        index = index if isinstance(index, RateIndex) else FlatIndex(RATE.check(_OWNER, "index", index))
        if not any(map(floating_coupons, graph)):
            warn(f'{_OWNER}: index is {show(index)}, but no coupon of deal "{deal.name}" floats. Leave it out.')

    def change(deal: Deal) -> Deal:
        if isinstance(index, RateIndex):
            deal = on_indexes(_OWNER, deal, lambda _: index)
        pool = deal.pool
        if deal.loan_groups and prepayment is not None:
            pool = at_speeds(pool, lambda name, own: speed_of(prepayment, name, own))
        if deal.loan_groups and recovery is not None:
            pool = pool.with_loans(pool.loans.with_recovery(recovery))
        risk: dict[str, Any] = {} if recovery is None else {"recovery": recovery}
        if curve is not None and (deal.loan_groups or deal.buying):
            deal = attrs.evolve(deal, pool=pool) if isinstance(curve, CumulativeLoss) else deal
            risk |= {"curve": curve_for(_OWNER, "curve", curve, deal), "balloon_default": 0.0}
            pool = pool.with_loans(pool.loans.with_risk(risk["curve"])) if deal.loan_groups else pool
        if not deal.buying:
            return attrs.evolve(deal, pool=pool) if deal.loan_groups else deal
        waterfall = _changed(deal.waterfall, Loan, lambda loan: attrs.evolve(loan, **risk))
        deal = attrs.evolve(deal, pool=pool, waterfall=waterfall)
        for loan, _ in deal.buying.purchases:
            if any(getattr(loan, term) != value for term, value in risk.items()):
                raise _unreachable(_OWNER, deal)
        return deal

    return rebuild([deal], change)[0]


def check_group_names(owner: str, prepayment: Speed | None, groups: list[str]) -> None:
    for name in prepayment if isinstance(prepayment, Mapping) else ():
        if name not in groups:
            raise StructraError(
                f"{owner}: prepayment names {show(name)}, which is no loan group. "
                f"{suggest(name, dict.fromkeys(groups))}"
            )


def speed_of(prepayment: Speed | None, group: str, own: Any) -> Any:
    """The speed that `prepayment` gives a group, or else its `own`."""
    if isinstance(prepayment, Mapping):
        return prepayment.get(group, own)
    return own if prepayment is None else prepayment


def at_speeds(pool: Pool, change: Callable[[str, Any], Any]) -> Pool:
    """The pool, with each group's prepayment changed. `change` takes the group's name and its speed, or None."""
    speeds = [change(name, group.prepayment) for name, group in pool.groups.items()]
    if all(speed is group.prepayment for speed, group in zip(speeds, pool.groups.values(), strict=True)):
        return pool
    if not pool.assets.groups:
        return attrs.evolve(pool, prepayment=speeds[0])
    groups = tuple(attrs.evolve(group, prepayment=own) for group, own in zip(pool.assets.groups, speeds, strict=True))
    return attrs.evolve(pool, assets=Assets(pool.loans, pool.holdings, groups), prepayment=None)


def on_indexes(owner: str, deal: Deal, change: Callable[[RateIndex], RateIndex]) -> Deal:
    """The deal, with `change` made to the index of each of its loans, tranches, steps and purchases."""
    pool, floating = deal.pool, deal.pool.loans.floating
    if len(floating.values):
        changed = Coded.of(_changed(tuple(floating.values), RateIndex, change))
        floating = Coded(np.append(changed.codes, np.int32(-1))[floating.codes], changed.values)
        pool = pool.with_loans(attrs.evolve(pool.loans, floating=floating))

    def question(term: Any) -> None:
        if any(isinstance(value, Floating | RateIndex) for value in getattr(term, "__dict__", {}).values()):
            warn(
                f'{owner}: in deal "{deal.name}", {type(term).__name__} keeps a rate that cannot be reached, and so '
                "stays as it is. Make it an attrs class, with the rate as a field."
            )

    tranches, waterfall = _changed((deal.tranches, deal.waterfall), RateIndex, change, question)
    result = attrs.evolve(deal, pool=pool, tranches=tranches, waterfall=waterfall)
    bought = [loan.coupon for loan, _ in result.buying.purchases]
    for loan, _ in deal.buying.purchases:
        if _changed(loan.coupon, RateIndex, change) not in bought:
            raise _unreachable(owner, deal)
    return result


def _unreachable(owner: str, deal: Deal) -> StructraError:
    return StructraError(
        f'{owner}: a step of deal "{deal.name}" buys a loan that cannot be reached to change it. Make the step an '
        "attrs class, with the loan as a field."
    )


def _changed(term: Any, kind: type, change: Callable[[Any], Any], closed: Callable[[Any], None] | None = None) -> Any:
    """The term, with `change` made to each object of that kind inside it. It is the same object if it has none.

    `closed` is shown each object that has no fields to look into.
    """
    if isinstance(term, kind):
        return change(term)
    if isinstance(term, tuple | list):
        parts = [_changed(part, kind, change, closed) for part in term]
        return term if all(map(operator.is_, parts, term)) else parts if isinstance(term, list) else tuple(parts)
    fields = term if isinstance(term, dict) else fields_of(term) or {}
    if closed and not fields:
        closed(term)
    inside = {name: new for name, old in fields.items() if (new := _changed(old, kind, change, closed)) is not old}
    if not inside:
        return term
    return term | inside if isinstance(term, dict) else with_fields(term, **inside)
