"""A deal's priority of payments, as numbered instructions."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from structra import steps
from structra.deals.deal import Deal
from structra.deals.flows import unissued
from structra.deals.priority.books import PRINCIPAL
from structra.deals.priority.step import every_step
from structra.deals.priority.waterfall import Priority
from structra.deals.waterfall import WriteDown
from structra.market.day_counts import STANDARD
from structra.market.recovery import BetaRecovery
from structra.report.text import counted, day, listed, moment, money, quoted, sentence
from structra.report.words.conditions import any_of, by_date, collateral, condition_words, covered, names_of, valuation
from structra.report.words.terms import coupon_words, in_words


class Clause(NamedTuple):
    """An instruction or a heading, and the instructions beneath it."""

    text: str
    beneath: tuple["Clause", ...] = ()


def waterfall_words(deal: Deal) -> tuple[Clause, ...]:
    """A heading for each list of payments, with its instructions."""
    waterfall = deal.waterfall
    if isinstance(waterfall, WriteDown):
        return (Clause("On each payment date", tuple(map(Clause, _write_down(deal, waterfall)))),)
    if not isinstance(waterfall, Priority):
        return (Clause("On each payment date", (Clause(f"Apply the deal's own rules: {in_words(waterfall)}."),)),)
    lists = {"Interest collected": waterfall.interest, "Principal and recoveries collected": waterfall.principal}
    if waterfall.interest == (steps.Transfer(PRINCIPAL),):
        lists = {"All interest, principal and recoveries collected, together": waterfall.principal}
    funded = [
        Clause(f"The issuer pays {money(share * deal.history.original_pool)} into {_account(name)}.")
        for name, share in waterfall.reserves.items()
        if share
    ]
    closing = [Clause("At the start", tuple(funded))] if funded else []
    return (*closing, *(Clause(heading, _clauses(deal, listed_steps)) for heading, listed_steps in lists.items()))


def residual_holder(deal: Deal) -> str | None:
    """The tranche that takes what is left, unless the issuer owns the rest of the pool."""
    funded = [tranche.name for tranche in deal.tranches if not tranche.notional]
    return None if unissued(deal.pool.balance, deal.balances) else funded[-1]


def _write_down(deal: Deal, rules: WriteDown) -> Iterable[str]:
    holder, names = residual_holder(deal), names_of(deal)
    last = holder or "the part of the pool that the issuer keeps"
    earning = [it.name for it in deal.tranches if it.earns and not (rules.excess_spread and it.name == holder)]
    if earning:
        outside = ". They are paid from outside the pool, whatever it earns" * (not rules.excess_spread)
        yield f"Pay the {'coupons' if earning[1:] else 'coupon'} of {listed(earning)}{outside}."
    if rules.excess_spread:
        yield (
            f"Add any interest that the pool earns{' beyond that' * bool(earning)} to the balance of {last}."
            + " If it earns less, write the difference off like a loss." * bool(earning)
        )
    order = [*[last] * (holder is None), *reversed(names)]
    yield f"Write the pool's losses off {_in_turn(order)}."
    if rules.hold_recoveries:
        yield f"Use the pool's principal to repay {_in_turn(names)}. Hold recoveries, without interest, until maturity."
    else:
        yield f"Use the pool's principal and recoveries to repay {_in_turn(names)}."


def _clauses(deal: Deal, listed_steps: Iterable[Any]) -> tuple[Clause, ...]:
    clauses = []
    for step in listed_steps:
        words = STEPS.get(type(step))
        said = f"apply the deal's own step {in_words(step)}" if words is None else words(deal, step)
        # A template lists steps for tranches that a small deal does not have. They have no words.
        if said:
            clause = Clause(said) if isinstance(said, str) else said
            clauses.append(clause._replace(text=sentence(clause.text)))
    return tuple(clauses)


def _in_turn(names: Sequence[str], pro_rata: bool = False) -> str:
    if len(names) == 1:
        return names[0]
    return f"{listed(names, len(names))}, {'pro rata' if pro_rata else 'in that order'}"


def _funded(deal: Deal, tranches: Any) -> list[str]:
    names = names_of(deal, tranches)
    return [name for name in names if deal.balances[deal.position(name)]] or names


def _account(name: str) -> str:
    return f"the {name}" + " account" * (not name.endswith("account"))


def _from(step: Any) -> str:
    return "" if step.source is None else f"from {_account(step.source)}, "


def _counted_as(day_count: str) -> str:
    return f" ({day_count})" * (day_count != STANDARD)


def _paid_through(deal: Deal, step: Any, amount: str, payees: Sequence[str], more: str = "") -> str | Clause:
    if step.then:
        return Clause(f"set aside {amount}{more}. Pay it out as follows:", _clauses(deal, step.then))
    return f"{_from(step) if hasattr(step, 'source') else ''}repay {_in_turn(payees)}, with {amount}{more}"


def _fee(_: Deal, it: steps.Fee) -> str:
    parts = [f"{quoted(it.rate)} a year of the pool"] * bool(it.rate) + [f"{money(it.amount)} a year"] * bool(it.amount)
    since = "" if it.accrues_from is None else f", accruing from {day(it.accrues_from)}"
    terms = f"{' plus '.join(parts) or 'nothing'}{_counted_as(it.day_count)}{since}"
    return f"{_from(it)}pay what is owed of the {it.name}: {terms}"


def _interest(deal: Deal, it: steps.Interest) -> str:
    names = [
        name for name in names_of(deal, it.payees(tuple(names_of(deal)))) if deal.tranches[deal.position(name)].earns
    ]
    unpaid = ". Add any that is not paid to the balance" * bool(it.pik)
    return f"{_from(it)}pay the interest owed on {_in_turn(names, it.pro_rata)}{unpaid}" if names else ""


def _deferred(deal: Deal, it: steps.RepayDeferred) -> str:
    names = [name for name in _funded(deal, it.tranches) if deal.tranches[deal.position(name)].earns]
    return f"pay off any interest that was added to the balance of {_in_turn(names)}" if names else ""


def _sequential(deal: Deal, it: steps.Sequential) -> str:
    names = [name for name in _funded(deal, it.tranches) if not (it.debt_only and name == residual_holder(deal))]
    return f"{_from(it)}repay {_in_turn(names)}" if names else ""


def _z_bond(deal: Deal, it: steps.ZBond) -> str | Clause:
    (name,) = names_of(deal, it.tranche)
    if it.then:
        text = (
            f"add the interest of {name} to its balance. Pay that cash out as follows, and repay {name} with the rest:"
        )
        return Clause(text, _clauses(deal, it.then))
    others = _in_turn(_funded(deal, it.directed_to or covered(deal, it.tranche)[:-1]))
    return f"add the interest of {name} to its balance, and use that cash to repay {others}. After that, pay it in cash"


def _residual(deal: Deal, it: steps.Residual) -> str:
    payee = None if it.retained else residual_holder(deal) if it.tranche is None else names_of(deal, it.tranche)[0]
    return f"pay {'' if it.share == 1 else f'{quoted(it.share)} of '}what is left to {payee or 'the issuer'}"


def _losses(deal: Deal, it: steps.AllocateLosses) -> str:
    names = _funded(deal, it.tranches)
    return (
        "where the tranches exceed the pool and the cash held, write the excess off "
        f"{_in_turn(names if it.pro_rata else names[::-1], it.pro_rata)}"
    )


def _turbo(deal: Deal, it: steps.Turbo) -> str:
    words = f"use {quoted(it.share)} of the interest that is left to repay {_in_turn(_funded(deal, it.tranches))}"
    if it.target is None:
        return words
    return f"{words}, until collateral exceeds that debt by {quoted(it.target)} of the original pool ({collateral(it)})"


def _reserve(deal: Deal, it: steps.Reserve) -> str:
    parts = [f"{quoted(it.share)} of the original pool"] * bool(it.share or not it.current_share)
    if it.current_share:
        parts.append(f"{quoted(it.current_share)} of the pool at the period's {'end' if it.at_end else 'start'}")
    caps = [] if it.cap is None else [f"{quoted(it.cap)} of the original pool"]
    caps += [f"the balance of {listed(names_of(deal, it.up_to))}"] if it.up_to else []
    target = (
        "the larger of " * (len(parts) > 1) + listed(parts) + f", but no more than {' or '.join(caps)}" * bool(caps)
    )
    return f"top up {_account(it.name)} to {target}. Release anything above that"


def _call(deal: Deal, it: Any, when: str) -> str:
    names = names_of(deal, it.redeems or [name for name in names_of(deal) if name != residual_holder(deal)])
    defaulted = "" if it.defaulted_price is None else f" (defaulted loans at {quoted(it.defaulted_price)})"
    redeem = f", if that and the cash held can pay off {listed(names)} with interest; pay them off" * bool(names)
    return f"{when}, sell the pool at {quoted(it.price)} of par{defaulted}{redeem}. The deal then ends"


def _counting(deal: Deal, it: Any) -> str:
    from_interest = isinstance(deal.waterfall, Priority) and it in every_step(deal.waterfall.interest)
    parts = ["when this is paid from interest, principal cash counts with the pool"] * from_interest
    parts += [valuation(it)] * bool(it.defaulted_value)
    parts += [f"the pool counts for less by a schedule that starts at {money(first)}" for first in it.supplement[:1]]
    return f" ({', and '.join(parts)})" * bool(parts)


def _when_due(deal: Deal, names: Sequence[str]) -> str:
    due = [name for name in names if deal.tranches[deal.position(name)].legal_final is not None]
    return f". From the legal final of {listed(due, joint='or')}, it is at least enough to pay that off" * bool(due)


def _target(deal: Deal, it: steps.TargetOC) -> str | Clause:
    names = _funded(deal, it.tranches)
    parts = [f"{quoted(it.share)} of the current pool"] * bool(it.share)
    parts += [f"{quoted(it.plus)} of the original pool"] * bool(it.plus)
    bounds = [f"at least {quoted(it.floor)}"] * bool(it.floor)
    bounds += [] if it.cap is None else [f"at most {quoted(it.cap)}"]
    target = " plus ".join(parts) + f", but {listed(bounds)} of the original pool" * bool(bounds)
    whom = listed(names) if it.then else "them"
    cushion = target if parts else f"{quoted(it.floor)} of the original pool"
    amount = f"enough for the performing pool to exceed {whom} by {cushion}"
    held = f". The target does not change while {any_of(deal, it.hold_while)}" * bool(it.hold_while)
    return _paid_through(deal, it, amount, names, _counting(deal, it) + _when_due(deal, names) + held)


def _parity(deal: Deal, it: steps.Parity) -> str | Clause:
    names = covered(deal, it.tranche)
    debt = f"the balance of {listed(names)}" if it.then else "that debt"
    amount = f"any amount by which {debt} exceeds the performing pool"
    return _paid_through(deal, it, amount, names, _counting(deal, it) + _when_due(deal, names))


def _scheduled(deal: Deal, it: steps.Scheduled) -> str | Clause:
    names = names_of(deal, it.tranche)
    plan = f"{money(it.balances[0])} after the first payment, {money(it.balances[-1])} after payment {len(it.balances)}"
    plan += ", then 0" * bool(it.balances[-1])
    return _paid_through(deal, it, f"enough to bring {listed(names)} down to the planned balance ({plan})", names)


def _shifting(deal: Deal, it: steps.ShiftingInterest) -> str | Clause:
    names = _funded(deal, it.seniors)
    amount = (
        f"the share of the pool's principal that belongs to {listed(names) if it.then else 'them'}, and part of the "
        f"other tranches' share of prepayments: {by_date(it.shift)}, and then none"
    )
    first = "its first value" if it.first_percentage is None else quoted(it.first_percentage)
    more = f". They take all prepayments while their share of the pool is above {first}"
    more += ". Of a recovery they take as much as of a prepayment, but no more than their share of the loan"
    more += f". The part does not step down while {any_of(deal, it.unless)}" * bool(it.unless)
    return _paid_through(deal, it, amount, names, more)


def _trigger(deal: Deal, it: steps.Trigger) -> Clause:
    lasting = " Once that has happened, it counts for good." * bool(it.permanent)
    branches = {"If so:": _clauses(deal, it.then), "If not:": _clauses(deal, it.otherwise)}
    beneath = tuple(Clause(*branch) for branch in branches.items() if branch[1])
    return Clause(f"check whether {any_of(deal, it.when)}.{lasting}", beneath)


def _reinvest(deal: Deal, it: steps.Reinvest) -> str:
    cash = "the cash that is left" if it.share == 1 else f"up to {quoted(it.share)} of the cash that is left"
    when = "" if it.cures is None else f" and while {condition_words(deal, it.cures)}"
    limits = [] if it.cures is None else ["no more than cures that"]
    limits += (
        []
        if it.target is None
        else [f"no more than brings the performing pool to {quoted(it.target)} of its original size"]
    )
    cut = "" if it.mature_by is None else f". Their term is cut to end by {moment(it.mature_by)}"
    return (
        f"until {moment(it.until)}{when}, spend {cash} on new loans at {quoted(it.price)} of par"
        + f", for the group {it.group}" * (it.group is not None)
        + f". Buy {listed(limits)}" * bool(limits)
        + f". The loans: {in_words(it.loan)}{cut}"
        + ". Their recovery is taken at its mean" * isinstance(it.loan.recovery, BetaRecovery)
    )


def _swap(deal: Deal, it: steps.Swap) -> str:
    if isinstance(it.notional, float):
        notional = money(it.notional)
    elif isinstance(it.notional[0], str):
        notional = f"the balance of {'the pool' if it.notional == ('pool',) else listed(it.notional)}"
    else:
        notional = f"a schedule of {counted(len(it.notional), 'amount')} that starts at {money(it.notional[0])}"
    legs = [f"pays {coupon_words(it.pay)}{_counted_as(it.pay_day_count)}"] if it.pay else []
    legs += [f"receives {coupon_words(it.receive)}{_counted_as(it.receive_day_count)}"] if it.receive else []
    return f"{_from(it)}settle the hedge “{it.name}”: on {notional}, the deal {' and '.join(legs)}"


def _interest_cover(deal: Deal, it: steps.ICTest) -> str:
    net = "" if it.net_of == () else f", less the {'fees paid so far' if it.net_of is None else listed(it.net_of)},"
    names = covered(deal, it.tranche)
    return (
        f"interest-coverage test: if the pool's interest{net} is less than {quoted(it.ratio)} of the interest on "
        f"{listed(names)}, repay {'them in that order' if names[1:] else 'it'} until the test is met"
    )


def _par_cover(deal: Deal, it: steps.OCTest) -> str:
    names = covered(deal, it.tranche)
    return (
        f"overcollateralisation test: if collateral is less than {quoted(it.ratio)} of the balance of {listed(names)} "
        f"({collateral(it)}), repay {'them in that order' if names[1:] else 'it'} until the test is met"
    )


STEPS: dict[type, Callable[[Deal, Any], str | Clause]] = {
    steps.Fee: _fee,
    steps.Interest: _interest,
    steps.CarryForward: lambda deal, it: (
        f"{_from(it)}pay the interest that a cap has withheld from "
        + _in_turn(
            [name for name in names_of(deal, it.tranches) if deal.tranches[deal.position(name)].cap], it.pro_rata
        )
    ),
    steps.RepayDeferred: _deferred,
    steps.ZBond: _z_bond,
    steps.Residual: _residual,
    steps.Sequential: _sequential,
    steps.ProRata: lambda deal, it: f"{_from(it)}repay {_in_turn(_funded(deal, it.tranches), True)}",
    steps.AllocateLosses: _losses,
    steps.Reimburse: lambda deal, it: (
        f"{_from(it)}make good past write-downs of {_in_turn(_funded(deal, it.tranches))}"
    ),
    steps.OCTest: _par_cover,
    steps.ICTest: _interest_cover,
    steps.Turbo: _turbo,
    steps.Reserve: _reserve,
    steps.Transfer: lambda _, it: f"{_from(it)}move {quoted(it.share)} of the cash that is left to {_account(it.to)}",
    steps.CleanUpCall: lambda deal, it: _call(
        deal, it, f"once the pool is down to {quoted(it.share)} of its original size"
    ),
    steps.Call: lambda deal, it: _call(deal, it, f"from {moment(it.on)}"),
    steps.TargetOC: _target,
    steps.Parity: _parity,
    steps.Scheduled: _scheduled,
    steps.Split: lambda deal, it: Clause(
        "split the cash that is left:",
        tuple(Clause(f"With {quoted(share)} of it:", _clauses(deal, inner)) for share, inner in it.parts),
    ),
    steps.ShiftingInterest: _shifting,
    steps.Trigger: _trigger,
    steps.Reinvest: _reinvest,
    steps.IncentiveFee: lambda deal, it: (
        f"pay the {it.name}: {quoted(it.share)} of the cash beyond what {names_of(deal, it.tranche)[0]} needs to have "
        f"earned {quoted(it.hurdle)} a year"
    ),
    steps.AccountInterest: lambda _, it: (
        f"collect interest at {coupon_words(it.rate)}{_counted_as(it.day_count)} on "
        + (listed(map(_account, it.accounts)) if it.accounts else "the reserves")
    ),
    steps.Swap: _swap,
    steps.Premium: lambda deal, it: (
        f"the protection buyer pays the interest owed on {listed(names_of(deal, it.tranches))}, from outside the pool"
    ),
}
