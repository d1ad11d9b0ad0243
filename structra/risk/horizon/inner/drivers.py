"""A few numbers that sum up a deal's state at the horizon, for the regression. None depends on the inner scenarios."""

from collections.abc import Iterable
from typing import final

import attrs
import numpy as np
from scipy import sparse

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import group_rows
from structra.deals.deal import Deal
from structra.deals.table import LoanTable
from structra.deals.tranche import Holding
from structra.engine.plan import under_measure
from structra.engine.scenarios import DrawnEconomy
from structra.engine.walk import DealFlows
from structra.risk.horizon.inner.outer import Outer, World
from structra.risk.horizon.inner.population import Population
from structra.risk.horizon.positions import OWNER

# A deal's drivers, as shares of its pool, looking through the tranches that it holds to their loans.
PAST, AHEAD, SOON = 0, 1, 2
# Then its pool's loss if each pool beneath lost these multiples of what is expected, and each tranche its slice.
_MULTIPLES = np.array([0.5, 1.0, 2.0])[:, None]
SLICED, DRIVERS = 4, 6
# A slice's corners are rounded over this share of its detachment point. Classes within this ratio of risk are one.
_ROUNDED, _ALIKE = 0.1, 0.1


@final
@attrs.frozen(eq=False)
class Drivers:
    """Classes of about the same risk are merged, since a driver need not be exact.

    Attributes:
        kinds: (pairs,) a class that stands for several, in one deal.
        exposures: (classes, pairs) as in `Population`; `to_deals` is (pairs, deals).
    """

    kinds: IntArray
    exposures: sparse.csr_array
    to_deals: sparse.csr_array

    @staticmethod
    def of(people: Population) -> "Drivers":
        hazard = np.maximum(people.loans.cumulative_hazard(people.last[:, None])[:, 0], 1e-9)
        risk = np.rint(np.log([hazard, people.last + 1]) / _ALIKE)
        merged, leaders = group_rows(people.loans.sector.codes, *risk)
        whole = people.exposures
        pair, first = group_rows(merged[whole.row], whole.col)
        return Drivers(
            leaders[merged[whole.row[first]]],
            sparse.csr_array((whole.data, (whole.row, pair)), (whole.shape[0], len(first))),
            sparse.csr_array(
                (np.ones(len(first)), (np.arange(len(first)), whole.col[first])), (len(first), whole.shape[1])
            ),
        )

    def of_deals(self, world: World, outer: Outer, walked: Iterable[DealFlows], frozen: slice) -> dict[str, FloatArray]:
        """By deal, (`DRIVERS`, scenarios). In the columns `frozen` of `walked`, no loan defaults after the horizon."""
        future, factors = world.people.future, world.cycle.typical(outer.belief) if world.cycle else outer.belief.ended
        table, at_risk = world.table(factors, future=True), outer.surviving @ self.exposures
        end = float(future.times.max(initial=world.horizon))
        ahead, soon = (
            (future.chances(table, self.kinds, time) * at_risk) @ self.to_deals
            for time in (end, (2 * world.horizon + end) / 3)
        )
        found: dict[str, FloatArray] = {}
        losses: dict[str, FloatArray] = {}
        for number, flows in enumerate(walked):
            deal = flows.deal
            losses |= {node: loss[frozen].copy() for node, loss in flows.losses.items()}
            held = sum(holding.fraction * losses[holding.node] for holding in deal.pool.holdings)
            past = (losses[deal.node("pool")] - held) / deal.pool.balance
            later = ahead[:, number] + _of_purchases(world, deal, factors)
            drivers = np.vstack([past, later, soon[:, number], past + _MULTIPLES * later])
            for holding in (each for each in deal.pool.holdings if each.balance):
                beneath = found[holding.deal.name]
                sliced = _slice(holding, beneath[SOON + 1 :])
                drivers += holding.balance / deal.pool.balance * np.vstack([beneath[: SOON + 1], sliced])
            found[deal.name] = drivers
        return found


def _slice(holding: Holding, loss: FloatArray) -> FloatArray:
    """The share of a tranche that these losses of its pool would take, with rounded corners."""
    deal, place = holding.deal, holding.deal.position(holding.tranche)
    high, thickness = 1 - sum(deal.balances[:place]) / deal.pool.balance, deal.balances[place] / deal.pool.balance
    radius = _ROUNDED * max(high, thickness)
    over_low, over_high = (np.logaddexp(0, (loss - edge) / radius) for edge in (high - thickness, high))
    return np.asarray(radius * (over_low - over_high) / thickness)


def _of_purchases(world: World, deal: Deal, factors: FloatArray) -> FloatArray | float:
    """Roughly what a deal that buys will lose on it: it holds about half its pool in such loans."""
    if not deal.buying:
        return 0.0
    plan = world.people.plan
    loan = under_measure(OWNER, LoanTable.of([deal.buying.purchases[0].loan]), plan.measure)
    life = np.minimum(loan.maturity, max(deal.term - world.horizon, 0.0))
    if not life[0] > 1 / deal.frequency:
        return 0.0
    return np.asarray(DrawnEconomy(plan, factors, None).defaulted(loan, life, world.horizon)[0] / 4)
