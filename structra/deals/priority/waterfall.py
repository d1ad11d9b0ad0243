"""The priority of payments, and the ready-made ones."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, final

import attrs
import numpy as np

from structra.deals.coupons import NetWAC
from structra.deals.downgrades import HAIRCUT, CaaHaircut
from structra.deals.flows import Outcome, TrancheFlows, WaterfallInput
from structra.deals.priority.books import INTEREST, PRINCIPAL, Books
from structra.deals.priority.dry_run import invented_input
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import BuiltInStep, Condition, Step, as_tuple, check_steps, every_step
from structra.deals.priority.steps.accounts import CleanUpCall, Redemption, Reserve, Transfer, check_reserve_name
from structra.deals.priority.steps.allocation import TargetOC
from structra.deals.priority.steps.conditions import LossAbove
from structra.deals.priority.steps.coverage import RATIO
from structra.deals.priority.steps.interest import Fee, Interest, Residual, ZBond
from structra.deals.priority.steps.principal import AllocateLosses, ProRata, Reimburse, Sequential
from structra.deals.priority.steps.reinvestment import IncentiveFee, Reinvest
from structra.deals.priority.steps.triggers import Trigger
from structra.deals.priority.templates import CloTerms, auto_abs_steps, names_in, shifting_interest_steps
from structra.deals.purchases import Buying
from structra.deals.waterfall import Waterfall
from structra.errors import StructraError, warn
from structra.market.rates import Floating, forward_coupons
from structra.validators import COUPON, FLAG, FRACTION, NON_NEGATIVE, Instance, Whole

if TYPE_CHECKING:
    from structra.deals.deal import Deal

_RESERVES = Instance(Mapping, 'a mapping from names to shares of the pool, like {"reserve": 0.01}')
_USUAL_HURDLE = 0.12
_REINVEST = Instance(Reinvest, "a Reinvest, such as steps.Reinvest(loan, until=4)")
_RATIOS = Instance((list, tuple, np.ndarray), "a list with a ratio, or None, for each tranche from the top")


def _checked_reserves(reserves: Any) -> dict[str, float]:
    for name in _RESERVES.check("Priority", "reserves", reserves):
        check_reserve_name("Priority", name)
    return {name: FRACTION.check("Priority", f'the reserve "{name}"', share) for name, share in reserves.items()}


@final
@attrs.frozen(kw_only=True, repr=False)
class Priority(Waterfall):
    """A priority of payments: two lists of `structra.steps`, which run in order in each period.

    A step names a tranche, or gives its position: 0 is the top, and −1 the last. Where it takes a list of tranches, no
    list means all. It pays from its own list's account, `"interest"` or `"principal"`, unless it has a `source`.

    A tranche's coupon accrues on its opening balance for the period's length, by its day count. A loan pays no interest
    for the period in which it defaults, unless the servicer advances it. What a tranche is still owed in principal when
    the deal ends is lost. An amount below 1e-11 of the pool is rounding: it is no loss, no shortfall and no failed
    test.

    Attributes:
        interest: The steps that run first, on the pool's interest. They must leave no cash.
        principal: The steps that run on the pool's principal and recoveries. They must leave no cash.
        reserves: What the issuer pays into reserve accounts at closing, as `{name: share of the pool's first balance}`.
            A `Reserve` step's account starts empty unless it is listed here; a user's step needs its account listed.
    """

    interest: tuple[Step, ...] = attrs.field(converter=as_tuple, validator=check_steps)
    principal: tuple[Step, ...] = attrs.field(converter=as_tuple, validator=check_steps)
    reserves: dict[str, float] = attrs.field(factory=dict, converter=_checked_reserves, hash=False)

    @staticmethod
    def one_pot(steps: Sequence[Step], *, reserves: Mapping[str, float] | None = None) -> "Priority":
        """One list of steps on the available funds: all the pool's interest, principal and recoveries together.

        The pot is the `"principal"` account, so a coverage test would count all of it as collateral.

        Args:
            steps: They become the principal list, after an interest list that only moves its cash there.
            reserves: As for `Priority`.
        """
        return Priority(interest=[Transfer(PRINCIPAL)], principal=steps, reserves={} if reserves is None else reserves)

    @staticmethod
    def sequential(*, z_bond: bool = False, clean_up_call: float | None = None) -> "Priority":
        """Interest and principal go to the tranches from the top, and losses write them down from the bottom.

        Args:
            z_bond: Make the last tranche accrue its interest until the others are retired.
            clean_up_call: The share of the pool's first balance at which it is sold at par.
        """
        interest: list[Step] = [Interest()]
        if FLAG.check("Priority.sequential", "z_bond", z_bond):
            interest = [Interest(above=-1), ZBond(-1)]
        return Priority(interest=[*interest, Residual()], principal=_with_write_downs(Sequential(), clean_up_call))

    @staticmethod
    def pro_rata(*, loss_trigger: float | None = None, clean_up_call: float | None = None) -> "Priority":
        """As `sequential`, but principal is shared in proportion to the balances.

        Args:
            loss_trigger: The share of the pool's first balance in losses beyond which it turns sequential for good.
            clean_up_call: The share of the pool's first balance at which it is sold at par.
        """
        repay: Step = ProRata()
        if loss_trigger is not None:
            repay = Trigger(LossAbove(loss_trigger), then=[Sequential()], otherwise=[repay], permanent=True)
        return Priority(interest=[Interest(), Residual()], principal=_with_write_downs(repay, clean_up_call))

    @staticmethod
    def clo(
        *,
        oc: Sequence[float | None] = (),
        ic: Sequence[float | None] = (),
        senior_fee: float = 0.0,
        junior_fee: float = 0.0,
        non_deferrable: int = 1,
        defaulted_value: float = 0.0,
        clean_up_call: float | None = None,
        reinvest: Reinvest | None = None,
        diversion: float | None = None,
        incentive_fee: float = 0.0,
        hurdle: float = _USUAL_HURDLE,
        haircut: CaaHaircut | None = None,
    ) -> "Priority":
        """A CLO: each tranche's interest is followed by its coverage tests, and nothing is written down early.

        Principal pays any senior fee and non-deferrable interest that is still unpaid, then the debt from the top, then
        any unpaid junior fee, and then the equity.

        Args:
            oc: The ratio of each tranche's `OCTest`, from the top; None, or the list's end, means no test.
            ic: The same for `ICTest`.
            senior_fee: A yearly rate on the pool, paid before all interest, and from principal if need be.
            junior_fee: A yearly rate on the pool, paid after all interest. Its arrears come before the equity's
                principal.
            non_deferrable: How many tranches, from the top, carry unpaid interest and take it from principal. The
                others capitalise it.
            defaulted_value: The fraction of their balance at which the tests count loans that await liquidation.
            clean_up_call: The share of the pool's first balance at which it is sold at par.
            reinvest: Makes it a managed CLO. Principal first cures any test that still fails, and the rest buys loans.
            diversion: While it reinvests and the last class of `oc` is covered less than this, up to half of the
                interest that is left after the notes' buys loans.
            incentive_fee: The manager's share of what the equity would get once it has earned the `hurdle`.
            hurdle: A yearly return on the equity's balance, as for `IncentiveFee`.
            haircut: Counts an excess of Caa loans below par, in the tests of `oc` and `diversion`.
        """
        owner = "Priority.clo"
        Whole(1, 1000).check(owner, "non_deferrable", non_deferrable)
        COUPON.check(owner, "hurdle", hurdle)
        if not FRACTION.check(owner, "incentive_fee", incentive_fee) and hurdle != _USUAL_HURDLE:
            warn(f"{owner}: hurdle is {hurdle:g}, but there is no fee for it to start. Give incentive_fee.")
        terms = CloTerms(
            *(as_tuple(_RATIOS.check(owner, name, ratios)) for name, ratios in (("oc", oc), ("ic", ic))),
            senior_fee=COUPON.check(owner, "senior_fee", senior_fee),
            junior_fee=COUPON.check(owner, "junior_fee", junior_fee),
            non_deferrable=non_deferrable,
            defaulted_value=FRACTION.check(owner, "defaulted_value", defaulted_value),
            haircut=None if haircut is None else HAIRCUT.check(owner, "haircut", haircut),
            call=_call(clean_up_call),
            reinvest=None if reinvest is None else _REINVEST.check(owner, "reinvest", reinvest),
            diversion=None if diversion is None else RATIO.check(owner, "diversion", diversion),
            incentive=[IncentiveFee(incentive_fee, hurdle)] if incentive_fee else [],
        )
        return Priority(interest=terms.interest_steps(), principal=terms.principal_steps())

    @staticmethod
    def auto_abs(
        classes: Sequence[str | Sequence[str]],
        *,
        target_oc: float = 0.0,
        oc_floor: float = 0.0,
        reserve: float = 0.0,
        fee: float = 0.0,
        clean_up_call: float | None = None,
    ) -> "Priority":
        """One pot pays the fee; each class's interest and parity; the reserve; principal to a target; and the issuer.

        Principal is sequential. Once the senior class misses interest, or any a legal final, each class is paid its
        interest and all its principal, pro rata within it, before the next gets anything. None is written down early.

        Args:
            classes: All the tranches from the top, with those that rank equally in a list: `[["A-1", "A-2"], "B"]`.
            target_oc: The overcollateralisation to reach and keep, as a share of the current pool.
            oc_floor: Its least, as a share of the original pool.
            reserve: A share of the original pool, funded at closing. It covers the fee, interest and parity, and pays
                off the notes once it can.
            fee: A yearly amount, such as the trustee's. Servicing is a term of the pool.
            clean_up_call: The share of the original pool at which it is sold at par.
        """
        owner = "Priority.auto_abs"
        ranks = [names_in(owner, "classes", members) for members in as_tuple(classes) or [classes]]
        target = TargetOC(
            FRACTION.check(owner, "target_oc", target_oc), floor=FRACTION.check(owner, "oc_floor", oc_floor)
        )
        fees = Fee("fees", amount=fee) if NON_NEGATIVE.check(owner, "fee", fee) else None
        steps = auto_abs_steps(ranks, target, fees, FRACTION.check(owner, "reserve", reserve), clean_up_call)
        return Priority.one_pot(steps, reserves={"reserve": reserve} if reserve else {})

    @staticmethod
    def shifting_interest(
        seniors: Sequence[str],
        juniors: Sequence[str],
        *,
        shift: Mapping[Any, float] | None = None,
        unless: Condition | Sequence[Condition] = (),
        sequential: bool = False,
        clean_up_call: float | None = None,
    ) -> "Priority":
        """A prime RMBS: `ShiftingInterest` sets the seniors' principal, and the juniors share the rest pro rata.

        The seniors' interest is paid pro rata, and then the others' in turn. After each payment, losses write the
        juniors down from the bottom, and then the seniors pro rata. The issuer keeps any excess interest.

        Args:
            seniors: Their names, with any strips that rank with them.
            juniors: The other tranches' names, from the top.
            shift: The part of the juniors' prepayments that goes to the seniors, as for `ShiftingInterest`.
            unless: A condition, or a list. While any holds, the shift does not step down.
            sequential: Repay the seniors in turn, instead of pro rata.
            clean_up_call: The share of the original pool at which it is sold at par.
        """
        owner = "Priority.shifting_interest"
        upper, lower = names_in(owner, "seniors", seniors), names_in(owner, "juniors", juniors)
        if both := set(upper) & set(lower):
            raise StructraError(f'{owner}: "{min(both)}" is both a senior and a junior. List it once.')
        principal = shifting_interest_steps(upper, lower, shift, unless, FLAG.check(owner, "sequential", sequential))
        call = [] if clean_up_call is None else [CleanUpCall(clean_up_call, redeems=upper + lower)]
        interest = [Interest(upper, pro_rata=True), Interest(lower), Residual(retained=True)]
        return Priority(interest=interest, principal=[*call, *principal])

    @property
    def floatings(self) -> tuple[Floating, ...]:
        steps = (step for step in every_step((*self.interest, *self.principal)) if isinstance(step, BuiltInStep))
        return tuple(rate for step in steps for rate in step.rates if isinstance(rate, Floating))

    def without_calls(self) -> "Priority":
        return attrs.evolve(self, principal=_without_calls(self.principal))

    @property
    def reinvestments(self) -> tuple[Reinvest, ...]:
        return tuple(step for step in every_step((*self.interest, *self.principal)) if isinstance(step, Reinvest))

    def check(self, deal: "Deal") -> Buying:
        outline = Outline(deal, self._opening_reserves())
        for outline.account, steps in ((INTEREST, self.interest), (PRINCIPAL, self.principal)):
            outline.empty = False
            outline.follow(steps)
            if not outline.empty and all(isinstance(step, BuiltInStep) for step in every_step(steps)):
                raise StructraError(
                    f'Deal "{deal.name}": the {outline.account} steps can leave cash with nowhere to go. End the list '
                    "with steps.Residual(), outside any trigger or in both its branches."
                )
        payable, buying = outline.payable, outline.buying
        if outline.opaque:
            trial = self.keep_books(_dry_run(deal))
            payable = payable | trial.offered
            for purchase in trial.buying.purchases:
                buying = buying.including(purchase, trial.buying.periods)
            if deal.maturity is None and trial.longest_purchase > deal.term + 0.5 / deal.frequency:
                raise StructraError(
                    f'Deal "{deal.name}": a step buys loans that end {trial.longest_purchase:.4g} years from today, '
                    f"but its first ones end it after {deal.term:.4g}. Give it a maturity, at which any are repaid."
                )
        for haircut in outline.haircuts:
            haircut.check(deal, buying)
        for tranche in deal.tranches:
            owed = ((PRINCIPAL, "Sequential", not tranche.notional), (INTEREST, "Interest", tranche.earns))
            for kind, step, is_owed in owed:
                if is_owed and (tranche.name, kind) not in payable:
                    raise StructraError(
                        f'Deal "{deal.name}": no step can pay the {kind} of tranche "{tranche.name}". '
                        f'Add one to the {kind} list, such as steps.{step}("{tranche.name}").'
                    )
        return buying

    def run(self, given: WaterfallInput) -> dict[str, TrancheFlows]:
        return self.keep_books(given).flows()

    def outcome(self, given: WaterfallInput) -> Outcome:
        return self.keep_books(given).outcome()

    def keep_books(self, given: WaterfallInput) -> Books:
        """Run every period, and return the closed books."""
        books = Books(given, self._opening_reserves())
        ledger = Ledger(books, self.floatings)
        for row in range(books.periods):
            books.open_period(row)
            ledger._run_list(INTEREST, self.interest)
            books.release_reserves()
            ledger._run_list(PRINCIPAL, self.principal)
            if not books.close_period():
                break
        return books

    def _opening_reserves(self) -> dict[str, float]:
        steps = every_step((*self.interest, *self.principal))
        return {step.name: 0.0 for step in steps if isinstance(step, Reserve)} | self.reserves

    def __repr__(self) -> str:
        reserves = f", reserves={self.reserves}" if self.reserves else ""
        return f"Priority(interest={list(self.interest)}, principal={list(self.principal)}{reserves})"


def _call(share: float | None) -> list[Step]:
    return [] if share is None else [CleanUpCall(share)]


def _with_write_downs(repay: Step, clean_up_call: float | None) -> list[Step]:
    """Losses come first, so that a tranche shares principal only on what is left of it."""
    return [*_call(clean_up_call), AllocateLosses(), repay, Interest(), Reimburse(), Residual()]


def _without_calls(steps: Sequence[Step]) -> list[Step]:
    kept: list[Step] = []
    for step in steps:
        if isinstance(step, Trigger):
            then, otherwise = _without_calls(step.then), _without_calls(step.otherwise)
            kept += [attrs.evolve(step, then=then, otherwise=otherwise)] if then or otherwise else []
        elif not isinstance(step, Redemption):
            kept.append(step)
    return kept


def _dry_run(deal: "Deal") -> WaterfallInput:
    balances = {tranche.name: balance for tranche, balance in zip(deal.tranches, deal.balances, strict=True)}
    coupons = {
        tranche.name: forward_coupons(0.05 if isinstance(tranche.coupon, NetWAC) else tranche.coupon, deal.dates)[
            :, None
        ]
        for tranche in deal.tranches
    }
    given = invented_input(deal.name, deal.timetable, deal.pool.balance, balances, coupons)
    return attrs.evolve(given, terms={tranche.name: tranche for tranche in deal.tranches}, history=deal.history)
