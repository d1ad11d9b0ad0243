"""Which tranches rank equally in losses, what stands beneath each, and which are the equity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from structra import steps
from structra.deals.deal import Deal
from structra.deals.flows import DUST
from structra.deals.priority.step import BuiltInStep, every_step
from structra.deals.priority.waterfall import Priority
from structra.deals.waterfall import WriteDown
from structra.report.words.conditions import names_of
from structra.report.words.waterfalls import residual_holder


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
    equals, classes = _repaid_equally(deal), list[list[str]]()
    for name in left:
        if classes and any({name, *classes[-1]} <= group for group in equals):
            classes[-1].append(name)
        else:
            classes.append([name])
    reserves = deal.waterfall.reserves.values() if isinstance(deal.waterfall, Priority) else ()
    reserve, top, layers = sum(reserves) * deal.history.original_pool / deal.pool.balance, 1.0, []
    for names in (*classes, *written_down):
        bottom = top - sum(shares[name] for name in names)
        bottom *= bottom > DUST
        layers.append(Layer(names, abs(bottom), top, bottom + reserve))
        top = bottom
    return layers


def _repaid_equally(deal: Deal) -> list[set[str]]:
    """Where nothing is written down, a loss is what is not repaid at the end.

    So tranches share it if they are always repaid pro rata; or if they share interest, and a trigger such as an event
    of default makes them share principal too.
    """
    every, groups, in_turn = steps_of(deal), [], list[set[str]]()
    sharing = [
        set(names_of(deal, step.payees(tuple(names_of(deal)))))
        for step in every
        if isinstance(step, steps.Interest) and step.pro_rata
    ]
    for step in every:
        if isinstance(step, steps.Sequential):
            in_turn.append(set(names_of(deal, step.tranches)))
        elif isinstance(step, steps.ProRata):
            names = set(names_of(deal, step.tranches))
            is_listed = isinstance(deal.waterfall, Priority) and any(step is it for it in deal.waterfall.principal)
            always = is_listed and not any(len(names & earlier) > 1 for earlier in in_turn)
            groups += [names] if always or any(names <= group for group in sharing) else []
    return groups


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
    holder = residual_holder(deal)
    if isinstance(deal.waterfall, WriteDown):
        return [holder] if holder and deal.waterfall.excess_spread else []
    paid = set()
    for step in steps_of(deal):
        if isinstance(step, steps.Residual) and step.tranche is not None:
            paid.update(names_of(deal, step.tranche))
        elif not isinstance(step, BuiltInStep) or (isinstance(step, steps.Residual) and not step.retained):
            paid.add(holder or "")
    return [it.name for it in deal.tranches if it.name in paid and not it.earns]
