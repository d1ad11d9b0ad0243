"""Which tranches rank equally in losses, what stands beneath each, and which are the equity."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from structra import steps
from structra.deals.coupons import NetWAC
from structra.deals.deal import Deal
from structra.deals.flows import DUST
from structra.deals.priority.step import BuiltInStep, every_step
from structra.deals.priority.waterfall import Priority
from structra.deals.waterfall import WriteDown
from structra.report.words.conditions import covered, names_of
from structra.report.words.waterfalls import residual_holder

# In the interest list, these leave excess interest for the principal list to pay out.
_DIVERTING = (steps.Transfer, steps.Turbo, steps.TargetOC, steps.Sequential, steps.ProRata, steps.Reinvest)


class Layer(NamedTuple):
    """Tranches that rank equally. `enhancement` is the `attachment` and any funded reserve, as shares of the pool."""

    names: list[str]
    attachment: float
    detachment: float
    enhancement: float


def steps_of(deal: Deal) -> list[Any]:
    waterfall = deal.waterfall
    return list(every_step((*waterfall.interest, *waterfall.principal))) if isinstance(waterfall, Priority) else []


def loss_layers(deal: Deal) -> list[Layer]:
    """The tranches that have a balance, from the last to lose to the first."""
    shares = {it.name: balance / deal.pool.balance for it, balance in zip(deal.tranches, deal.balances, strict=True)}
    left, written_down = [name for name, share in shares.items() if share], list[list[str]]()
    for step in steps_of(deal):
        if isinstance(step, steps.AllocateLosses) and (
            names := [n for n in names_of(deal, step.tranches) if n in left]
        ):
            written_down[:0] = [names] if step.pro_rata else [[name] for name in names]
            left = [name for name in left if name not in names]
    reserves = deal.waterfall.reserves.values() if isinstance(deal.waterfall, Priority) else ()
    reserve, top, layers = sum(reserves) * deal.history.original_pool / deal.pool.balance, 1.0, []
    for names in (*_by_repayment(deal, left), *written_down):
        bottom = top - sum(shares[name] for name in names)
        bottom *= bottom > DUST
        layers.append(Layer(names, abs(bottom), top, bottom + reserve))
        top = bottom
    return layers


def _by_repayment(deal: Deal, names: list[str]) -> list[list[str]]:
    """Where nothing is written down, a loss is what is not repaid at the end, so the first to be repaid is the safest.

    A tranche goes ahead of one that is listed above it only if it is repaid first whether or not the triggers trip.
    """
    principal = deal.waterfall.principal if isinstance(deal.waterfall, Priority) else ()
    paths = [list(_turns(deal, principal, tripped)) for tripped in (True, False)]
    turns = {
        name: [next((at for at, paid in enumerate(path) if name in paid), len(path)) for path in paths]
        for name in names
    }
    is_readable, order = all(isinstance(step, BuiltInStep) for step in every_step(principal)), list[str]()
    for name in names:
        at = len(order)
        while (
            is_readable
            and at
            and all(own < other for own, other in zip(turns[name], turns[order[at - 1]], strict=True))
        ):
            at -= 1
        order.insert(at, name)
    equals, classes = _accelerated_together(deal), list[list[str]]()
    for name in order:
        together = {name, *classes[-1]} if classes else set()
        is_repaid = all(turn < len(path) for turn, path in zip(turns[name], paths, strict=True))
        if classes and ((is_repaid and turns[name] == turns[classes[-1][0]]) or any(together <= it for it in equals)):
            classes[-1].append(name)
        else:
            classes.append([name])
    return classes


def _turns(deal: Deal, listed: Iterable[Any], tripped: bool) -> Iterator[set[str]]:
    """Who is repaid, in order. Those that share the cash take one turn."""
    for step in listed:
        in_turn: list[str] = []
        match step:
            case steps.Trigger():
                yield from _turns(deal, step.then if tripped else step.otherwise, tripped)
            case steps.Split() if len(step.parts) > 1:
                yield set().union(*_turns(deal, step.nested, tripped))
            case steps.ProRata():
                yield set(names_of(deal, step.tranches))
            case BuiltInStep() if step.nested:
                yield from _turns(deal, step.nested, tripped)
            case steps.Sequential():
                in_turn = [
                    it for it in names_of(deal, step.tranches) if not step.debt_only or it != residual_holder(deal)
                ]
            case steps.TargetOC():
                in_turn = names_of(deal, step.tranches)
            case steps.Scheduled():
                in_turn = names_of(deal, step.tranche)
            case steps.ShiftingInterest():
                in_turn = names_of(deal, step.seniors)
            case steps.Parity() | steps.OCTest() | steps.ICTest():
                in_turn = covered(deal, step.tranche)
        yield from ({name} for name in in_turn)


def _accelerated_together(deal: Deal) -> list[set[str]]:
    """Those that share interest, and that a trigger such as an event of default makes share principal too."""
    every = steps_of(deal)
    sharing = [
        set(names_of(deal, step.payees(tuple(names_of(deal)))))
        for step in every
        if isinstance(step, steps.Interest) and step.pro_rata
    ]
    switched = every_step(step for step in every if isinstance(step, steps.Trigger))
    groups = (set(names_of(deal, step.tranches)) for step in switched if isinstance(step, steps.ProRata))
    return [names for names in groups if any(names <= group for group in sharing)]


def earning_pools(deals: Sequence[Deal]) -> set[str]:
    """The names of those whose pools earn any interest. `deals` are a whole graph, in order."""
    earning: set[str] = set()
    for deal in deals:
        loans = deal.pool.loans
        held = (
            it.deal.tranches[it.deal.position(it.tranche)].earns
            or (it.deal.name in earning and it.tranche in residual_tranches(it.deal))
            for it in deal.pool.holdings
        )
        if loans.coupon.any() or loans.floating.given.any() or any(it.loan.coupon for it in deal.buying.purchases):
            earning.add(deal.name)
        earning |= {deal.name} if any(held) else set()
    return earning


def residual_tranches(deal: Deal) -> list[str]:
    """Those that are paid what is left, in place of a coupon."""
    if isinstance(deal.waterfall, WriteDown):
        return [holder] if (holder := residual_holder(deal)) and deal.waterfall.excess_spread else []
    return [name for name in paid_excess(deal) if not deal.tranches[deal.position(name)].earns]


def paid_excess(deal: Deal) -> list[str]:
    """Those to which a priority of payments gives excess interest, with or without a coupon."""
    if not isinstance(deal.waterfall, Priority) or _is_stripped(deal):
        return []
    reached, paid = list(every_step(deal.waterfall.interest)), set()
    if any(isinstance(step, _DIVERTING) or not isinstance(step, BuiltInStep) for step in reached):
        reached = steps_of(deal)
    for step in reached:
        if isinstance(step, steps.Residual) and step.tranche is not None:
            paid.update(names_of(deal, step.tranche))
        elif not isinstance(step, BuiltInStep) or (isinstance(step, steps.Residual) and not step.retained):
            paid.add(residual_holder(deal) or "")
    return [name for name in names_of(deal) if name in paid]


def _is_stripped(deal: Deal) -> bool:
    """Whether strips of the pool are owed all its interest, as beside a principal-only class."""
    strips = [(it.coupon, it.notional.get("pool", 0.0)) for it in deal.tranches if it.notional and not it.step_up]
    share, pool = sum(part for coupon, part in strips if coupon == NetWAC()), deal.pool
    rate = sum(part * coupon for coupon, part in strips if isinstance(coupon, int | float))
    is_fixed = not (pool.holdings or deal.buying or pool.loans.floating.given.any())
    return share > 1 - DUST or bool(rate and is_fixed and rate > pool.loans.coupon.max() - pool.servicing - DUST)


def z_bonds(deal: Deal) -> set[str]:
    """Those whose interest is meant to be added to their balance."""
    return {name for step in steps_of(deal) if isinstance(step, steps.ZBond) for name in names_of(deal, step.tranche)}
