"""Steps that work out an amount of principal, and leave it to other steps to say who gets it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import BoolArray, FloatArray
from structra.deals.flows import DUST
from structra.deals.priority.amounts import by_period, check_periods
from structra.deals.priority.books import INTEREST, PRINCIPAL
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import (
    BuiltInStep,
    Condition,
    Step,
    Tranches,
    as_tuple,
    by_time,
    check_conditions_if_any,
    check_steps,
    check_tranche,
    check_tranches,
    down_to,
    pay_in_turn,
    share_in_force,
)
from structra.errors import StructraError, show, warn
from structra.validators import FRACTION, NAME, NON_NEGATIVE, SHARE, Moment, Range

_SIGNED_SHARE = Range(-1, 1, "it must be a share of the original pool, from -1 to 1: write 2% as 0.02.")
# Prospectuses print their percentages to ten digits or so.
_ROUNDED = 1e-6


class Allocating(BuiltInStep):
    """Pays an amount to some tranches in turn, or through the steps `then`."""

    then: tuple[Step, ...]

    @property
    def nested(self) -> tuple[Step, ...]:
        return self.then

    def _declare_payees(self, outline: Outline, names: tuple[str, ...], source: str | None = None) -> None:
        if self.then and source is not None:
            raise outline.refuse("has both then and source. Give the source to the steps in then.")
        if self.then:
            outline.follow_within_limit(self.then)
        else:
            outline.pays(PRINCIPAL, names, source)

    def _pay(self, ledger: Ledger, tranches: Any, amount: FloatArray, source: str | None = None) -> None:
        if self.then:
            ledger.spend(np.maximum(amount, 0), self.then)
        else:
            pay_in_turn(ledger, tranches, np.maximum(amount, 0), source)


def _as_supplement(amounts: Any) -> tuple[float, ...]:
    return by_period("TargetOC or Parity: supplement", amounts)


def _as_plan(amounts: Any) -> tuple[float, ...]:
    return by_period("Scheduled: balances", amounts)


def _any_holds(ledger: Ledger, conditions: tuple[Condition, ...]) -> BoolArray:
    return np.logical_or.reduce(np.broadcast_arrays(*(condition.holds(ledger) for condition in conditions)))


def _excess(ledger: Ledger, tranches: Any, cushion: Any, defaulted_value: float) -> FloatArray:
    """By how much the tranches exceed the collateral less `cushion`, or what legal finals make due if that is more."""
    collateral = ledger.pool.value(defaulted_value)
    if ledger.account == INTEREST:  # The period's principal has been collected, and will repay them too.
        collateral = collateral + ledger.cash(PRINCIPAL)
    excess = ledger.balance(*tranches) - collateral + cushion
    if due := [i for i, name in enumerate(tranches) if (ledger.final_period(name) or np.inf) <= ledger.period]:
        last = np.zeros_like(excess)
        for i in due:
            last = np.where(ledger.balance(tranches[i]) > ledger.dust, ledger.balance(*tranches[: i + 1]), last)
        excess = np.maximum(excess, last - (ledger.cash(PRINCIPAL) if ledger.account == INTEREST else 0))
    return np.where(excess > ledger.dust, excess, 0.0)


@final
@attrs.frozen(repr=False)
class TargetOC(Allocating):
    """Repay tranches until the pool exceeds them by a target overcollateralisation. The rest goes to the later steps.

    A tranche that has reached its legal final is repaid in full. `floor`, `cap` and `plus` are shares of the whole
    original pool even where there is a `supplement`, as a `Reserve` is: scale them if the prospectus's are not.

    Attributes:
        share: The target, as a share of the pool's balance at the period's end, less any `supplement`.
        floor: The lowest target, as a share of the original pool.
        cap: The highest target, as a share of the original pool.
        plus: A share of the original pool to add. A reserve that counts toward the target is a negative `plus`.
        supplement: An amount for each payment, from the first, by which the pool counts for less, as under a yield
            supplement. Give it as `{date: amount}`, and the dates are checked.
        hold_while: A condition, or a list. While any holds, the target stays what this step last made it.
        tranches: Those that the pool must exceed; by default all.
        defaulted_value: The fraction of their balance at which loans that await liquidation count.
        then: Steps that share out the amount. By default it repays the tranches in turn.
        source: The account to pay from, if there is no `then`.
    """

    share: float = attrs.field(default=0.0, validator=FRACTION)
    floor: float = attrs.field(default=0.0, kw_only=True, validator=FRACTION)
    cap: float | None = attrs.field(default=None, kw_only=True, validator=optional(FRACTION))
    plus: float = attrs.field(default=0.0, kw_only=True, validator=_SIGNED_SHARE)
    supplement: tuple[float, ...] = attrs.field(default=(), kw_only=True, converter=_as_supplement)
    hold_while: tuple[Condition, ...] = attrs.field(
        default=(), kw_only=True, converter=as_tuple, validator=check_conditions_if_any
    )
    tranches: Tranches = attrs.field(default=None, kw_only=True, converter=as_tuple, validator=check_tranches)
    defaulted_value: float = attrs.field(default=0.0, kw_only=True, validator=FRACTION)
    then: tuple[Step, ...] = attrs.field(default=(), kw_only=True, converter=as_tuple, validator=check_steps)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def __attrs_post_init__(self) -> None:
        NON_NEGATIVE.check_array("TargetOC", "supplement", self.supplement)
        if self.cap is not None and self.cap < self.floor:
            raise StructraError(f"TargetOC: cap is {self.cap:g}, below the floor of {self.floor:g}. Raise the cap.")

    def declare(self, outline: Outline) -> None:
        outline.tests(self.hold_while)
        check_periods(outline, "supplement", self.supplement)
        self._declare_payees(outline, outline.tranches(self.tranches), self.source)

    def apply(self, ledger: Ledger) -> None:
        original, tranches = ledger.pool.first_balance, self.tranches or ledger.tranches
        supplement = self.supplement[ledger.period - 1] if ledger.period <= len(self.supplement) else 0.0
        target = self.share * (ledger.pool.value(self.defaulted_value) - supplement) + self.plus * original
        target = np.clip(target, self.floor * original, np.inf if self.cap is None else self.cap * original)
        if self.hold_while:
            last = ledger.recall("target", -1.0)
            target = np.where(_any_holds(ledger, self.hold_while) & (last >= 0), last, target)
            ledger.remember("target", target)
        self._pay(ledger, tranches, _excess(ledger, tranches, target + supplement, self.defaulted_value), self.source)


@final
@attrs.frozen(repr=False)
class Parity(Allocating):
    """Repay the tranches from the top, until those down to one of them no longer exceed the pool.

    A prospectus calls it a parity payment, or a first or second priority principal payment. A tranche that has reached
    its legal final is repaid in full.

    Attributes:
        tranche: The lowest that the pool must cover.
        supplement: An amount for each payment by which the pool counts for less, as for `TargetOC`.
        defaulted_value: The fraction of their balance at which loans that await liquidation count.
        then: Steps that share out the amount. By default it repays the tranches in turn.
        source: The account to pay from, if there is no `then`.
    """

    tranche: str | int = attrs.field(validator=check_tranche)
    supplement: tuple[float, ...] = attrs.field(default=(), kw_only=True, converter=_as_supplement)
    defaulted_value: float = attrs.field(default=0.0, kw_only=True, validator=FRACTION)
    then: tuple[Step, ...] = attrs.field(default=(), kw_only=True, converter=as_tuple, validator=check_steps)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def __attrs_post_init__(self) -> None:
        NON_NEGATIVE.check_array("Parity", "supplement", self.supplement)

    def declare(self, outline: Outline) -> None:
        check_periods(outline, "supplement", self.supplement)
        self._declare_payees(outline, down_to(outline.names, *outline.tranches((self.tranche,))), self.source)

    def apply(self, ledger: Ledger) -> None:
        covered = down_to(ledger.tranches, self.tranche)
        supplement = self.supplement[ledger.period - 1] if ledger.period <= len(self.supplement) else 0.0
        self._pay(ledger, covered, _excess(ledger, covered, supplement, self.defaulted_value), self.source)


def _one_or_several(tranche: Any) -> Any:
    return tranche if isinstance(tranche, str) or not hasattr(tranche, "__iter__") else as_tuple(tranche)


@final
@attrs.frozen(repr=False)
class Scheduled(Allocating):
    """Repay a tranche, or a list of them, down to a planned balance, as for a PAC; it catches up after falling behind.

    Attributes:
        tranche: One, or a list that shares the plan.
        balances: The planned total after each payment, in currency, from the first payment and not from the closing.
            Give it as `{date: amount}`, and the dates are checked. `pac_schedule` works one out from a band of speeds.
            Past its end, and once no pool is left, the plan is 0.
        then: Steps that share out the amount. By default it repays the tranches in turn.
    """

    tranche: Any = attrs.field(converter=_one_or_several)
    balances: tuple[float, ...] = attrs.field(converter=_as_plan)
    then: tuple[Step, ...] = attrs.field(default=(), kw_only=True, converter=as_tuple, validator=check_steps)

    def __attrs_post_init__(self) -> None:
        check_tranches(self, attrs.fields(Scheduled).tranche, self._tranches)
        planned = NON_NEGATIVE.check_array("Scheduled", "balances", self.balances)
        if not planned.size:
            raise StructraError("Scheduled: balances is empty; give the planned balance after each period.")
        if (rises := np.flatnonzero(np.diff(planned) > DUST * planned.max())).size:
            raise StructraError(
                f"Scheduled: balances rises from {planned[rises[0]]:,.10g} to {planned[rises[0] + 1]:,.10g} in period "
                f"{rises[0] + 2}; it must not rise. Give planned balances, not payments."
            )

    @property
    def _tranches(self) -> tuple[str | int, ...]:
        return self.tranche if isinstance(self.tranche, tuple) else (self.tranche,)

    def declare(self, outline: Outline) -> None:
        names, periods = outline.tranches(self._tranches), outline.deal.timetable.periods
        self._declare_payees(outline, names)
        first = sum(outline.deal.balances[outline.names.index(name)] for name in names)
        check_periods(outline, "balances", self.balances)
        if len(self.balances) > periods:
            raise outline.refuse(
                f"plans {len(self.balances)} periods, but the deal has {periods}. Give one balance for each payment "
                "date, and check the deal's frequency."
            )
        if self.balances[0] > first + DUST * outline.deal.pool.balance:
            raise outline.refuse(
                f"plans a balance of {self.balances[0]:,.10g}, above the tranche's {first:,.10g}. Scale the plan down."
            )
        if len(self.balances) > 1 and self.balances[1] < self.balances[0] >= first * (1 - DUST):
            warn(
                f'Deal "{outline.deal.name}": the plan of {", ".join(names)} starts with the opening balance, '
                f"{first:,.10g}, so nothing is due on the first payment. If that is the row of the closing, drop it: "
                "the first balance is the one after the first payment."
            )

    def apply(self, ledger: Ledger) -> None:
        planned = self.balances[ledger.period - 1] if ledger.period <= len(self.balances) else 0.0
        self._pay(ledger, self._tranches, ledger.balance(*self._tranches) - planned * ~ledger.ending)


class Part(NamedTuple):
    share: float
    steps: tuple[Step, ...]

    def __repr__(self) -> str:
        return f"({self.share!r}, {list(self.steps)!r})"


def _as_parts(parts: Any) -> tuple[Part, ...]:
    listed = as_tuple(parts) or ()
    if not listed or not all(isinstance(part, tuple | list) and len(part) == 2 for part in listed):
        raise StructraError(
            f"Split: parts is {show(parts)}; give pairs of a share and its steps, like "
            '[(0.6, Sequential(["A", "B"])), (0.4, Sequential("F"))].'
        )
    return tuple(Part(SHARE.check("Split", "a share", share), as_tuple(steps)) for share, steps in listed)


@final
@attrs.frozen(repr=False)
class Split(BuiltInStep):
    """Share out the cash by fixed percentages. What a part cannot spend goes on to the later steps.

    Attributes:
        parts: Pairs of a share and the step, or steps, that it pays.
    """

    parts: tuple[Part, ...] = attrs.field(converter=_as_parts)

    def __attrs_post_init__(self) -> None:
        for part in self.parts:
            check_steps(self, attrs.fields(Split).parts, part.steps or None)
        if (total := sum(part.share for part in self.parts)) > 1 + _ROUNDED:
            raise StructraError(f"Split: the shares add up to {total:.10g}; they must not exceed 1. Lower one.")

    @property
    def nested(self) -> tuple[Step, ...]:
        return tuple(step for part in self.parts for step in part.steps)

    def declare(self, outline: Outline) -> None:
        outline.follow_within_limit(self.nested)

    def apply(self, ledger: Ledger) -> None:
        cash, total = ledger.available(), sum(part.share for part in self.parts)
        for share, steps in self.parts:
            ledger.spend(cash * (share / total if total > 1 - _ROUNDED else share), steps)


def _as_shift(shift: Mapping[Any, float] | None) -> dict[Moment, float]:
    return by_time("ShiftingInterest", "shift", {5: 1, 6: 0.7, 7: 0.6, 8: 0.4, 9: 0.2} if shift is None else shift)


@final
@attrs.frozen(repr=False)
class ShiftingInterest(Allocating):
    """Repay the seniors their share of scheduled principal, and at first the juniors' share of prepayments too.

    The senior percentage is their opening balance over the pool's, up to 1, and they get that share of scheduled
    principal. Of prepayments they get the senior prepayment percentage, which adds the `shift` of the rest, and is 1
    while the senior percentage is above its first value. On each liquidation they get the lesser of the senior
    percentage of the loan, and the senior prepayment percentage of its recovery.

    Attributes:
        seniors: The senior tranches.
        shift: `{years: share}` or `{date: share}`, each for the payments up to then, and 0 after the last. By default
            `{5: 1, 6: 0.7, 7: 0.6, 8: 0.4, 9: 0.2}`.
        unless: A condition, or a list. While any holds, the shift does not step down from its last value.
        first_percentage: For a seasoned deal, the senior percentage when it began.
        then: Steps that share out the amount. By default it repays the seniors in turn.
    """

    seniors: tuple[str | int, ...] = attrs.field(converter=as_tuple, validator=check_tranches)
    shift: dict[Moment, float] = attrs.field(default=None, kw_only=True, converter=_as_shift, hash=False)
    unless: tuple[Condition, ...] = attrs.field(
        default=(), kw_only=True, converter=as_tuple, validator=check_conditions_if_any
    )
    first_percentage: float | None = attrs.field(default=None, kw_only=True, validator=optional(SHARE))
    then: tuple[Step, ...] = attrs.field(default=(), kw_only=True, converter=as_tuple, validator=check_steps)

    def __attrs_post_init__(self) -> None:
        check_tranches(self, attrs.fields(ShiftingInterest).seniors, self.seniors or ())

    def declare(self, outline: Outline) -> None:
        if outline.account == INTEREST:
            raise outline.refuse("shares out principal. Move it to the principal list.")
        outline.tests(self.unless)
        for time in self.shift:
            outline.waits_for(time)
        self._declare_payees(outline, outline.tranches(self.seniors))

    def apply(self, ledger: Ledger) -> None:
        pool, seniors = ledger.pool, sum(map(ledger.opening_balance, self.seniors))
        opening = np.maximum(pool.opening_balance, ledger.dust)
        percentage = np.minimum(seniors / opening, 1)
        if ledger.period == 1:
            ledger.remember("first percentage", percentage)
        shift: Any = share_in_force(ledger, self.shift, 0.0)
        if self.unless:
            held = _any_holds(ledger, self.unless)
            shift = np.where(held, np.maximum(ledger.recall("shift", float(shift)), shift), shift)
            ledger.remember("shift", shift)
        first = self.first_percentage or ledger.recall("first percentage", 1.0)
        of_prepayments = np.where(percentage > first + 1e-9, 1.0, percentage + shift * (1 - percentage))
        of_recoveries = np.minimum(percentage * pool.liquidated, of_prepayments * pool.recovery)
        self._pay(
            ledger,
            self.seniors,
            percentage * pool.scheduled_principal + of_prepayments * pool.prepayment + of_recoveries,
        )
