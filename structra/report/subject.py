"""What a report is about, and the figures that several of its sections share."""

import functools
from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.deals.columns import group_rows
from structra.deals.deal import Deal
from structra.deals.flows import DUST
from structra.deals.graph import deals_in_order, node_balances
from structra.deals.table import LoanTable
from structra.deals.waterfall import WriteDown
from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.result import Simulation
from structra.errors import StructraError, show
from structra.market.recovery import Security
from structra.models.cycle.model import CreditCycle
from structra.pricing.bonds.bond_analytics import QUOTES, BondAnalytics, bond_analytics, quoted_node
from structra.report.equity import equities
from structra.report.replay import Replay
from structra.report.results import Result, roots_of
from structra.report.text import counted
from structra.risk.break_even import break_even
from structra.risk.horizon.result import HorizonRisk
from structra.risk.nodes import changes_curves
from structra.risk.ratings import RatingRule
from structra.validators import OneOf

OWNER = "write_report"
MOST_FEATURED = 4
# The search for break-even rates is counted in periods of unlike loans, each of which takes about as long as ten of a
# run's draws. It may take a few seconds, or about three times as long as the run.
_FREE_SEARCH, _SEARCH_PER_DRAW, _GROUP_COST = 1e8, 0.3, 25_000


@final
@attrs.frozen(eq=False, kw_only=True)
class Subject:
    """`roots` are the deals asked about, and `deals` their whole graph in order. `paid` is by node."""

    result: Result | None
    roots: tuple[Deal, ...]
    deals: tuple[Deal, ...]
    level: float
    paid: dict[str, float]
    rule: RatingRule
    workers: int | None
    executor: Any

    @staticmethod
    def of(result: Any, price_paid: Any, **settings: Any) -> "Subject":
        roots = roots_of(OWNER, result)
        deals, ran = tuple(deals_in_order(roots)), result if isinstance(result, Result) else None
        tranches, check = [deal.node(name) for deal in roots for name in deal.faces], QUOTES["price"].check
        if price_paid is not None and not isinstance(ran, Simulation | CashFlows):
            raise StructraError(
                f"{OWNER}: price_paid is {show(price_paid)}, but there are no cash flows to yield anything. Give what "
                "simulate or project returns, or leave it out."
            )
        if hasattr(price_paid, "items"):
            paid = {
                OneOf(tranches).check(OWNER, "a node in price_paid", node): check(OWNER, f"price_paid of {node}", price)
                for node, price in price_paid.items()
            }
        else:
            funded = [node for deal in roots for node in deal.funded_nodes]
            paid = {} if price_paid is None else dict.fromkeys(funded, check(OWNER, "price_paid", price_paid))
        return Subject(result=ran, roots=roots, deals=deals, paid=paid, **settings)

    @property
    def simulation(self) -> Simulation | None:
        return self.result if isinstance(self.result, Simulation) else None

    @property
    def horizon(self) -> HorizonRisk | None:
        return self.result if isinstance(self.result, HorizonRisk) else None

    @property
    def flows(self) -> CashFlows | None:
        """A projection, or a simulation's means."""
        return self.simulation.flows if self.simulation else self.result if isinstance(self.result, CashFlows) else None

    @property
    def is_weighted(self) -> bool:
        run = self.simulation
        return run is not None and not np.isclose(run.effective_sample_size, run.scenarios, rtol=1e-9)

    @functools.cached_property
    def balances(self) -> dict[str, float]:
        return node_balances(self.deals)

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """A simulation's, with the tracked nodes; otherwise empty."""
        return self.simulation.summary(self.level) if self.simulation else pd.DataFrame()

    @functools.cached_property
    def horizon_summary(self) -> pd.DataFrame:
        return self.horizon.summary(self.level) if self.horizon else pd.DataFrame()

    @functools.cached_property
    def totals(self) -> pd.DataFrame:
        return pd.DataFrame() if self.flows is None else self.flows.summary()

    @functools.cached_property
    def featured(self) -> tuple[Deal, ...]:
        """The roots that are shown in full: of many, those with a price, then the riskiest, then the largest."""

        def risk(deal: Deal) -> tuple[bool, float, float]:
            notes = [node for node in self.notes(deal) if node in self.totals.index]
            is_priced = any(deal.node(name) in self.paid for name in deal.faces)
            return is_priced, max(map(self.lost, notes), default=0.0), deal.pool.balance

        if len(self.roots) <= MOST_FEATURED:
            return self.roots
        return tuple(sorted(self.roots, key=risk, reverse=True)[:MOST_FEATURED])

    @property
    def others(self) -> list[Deal]:
        """The rest of the graph."""
        featured = {deal.name for deal in self.featured}
        return [deal for deal in self.deals if deal.name not in featured]

    @functools.cached_property
    def equities(self) -> set[str]:
        """The nodes that are judged by their return. Where a pool earns nothing there is none."""
        return set(equities(self.deals, None))

    def notes(self, deal: Deal) -> list[str]:
        """The nodes that are judged by their losses."""
        return [node for node in deal.funded_nodes if node not in self.equities]

    def tracked(self, deal: Deal) -> list[str]:
        """The nodes of its tranches that have cash flows."""
        return [node for node in map(deal.node, deal.faces) if node in self.totals.index]

    def earns(self, node: str) -> bool:
        """Whether it is a featured tranche with a coupon."""
        return any(deal.node(it.name) == node and it.earns for deal in self.featured for it in deal.tranches)

    def name(self, node: str) -> str:
        """A node in prose: by its own name where there is only one deal."""
        return node.removeprefix(self.deals[0].node("")) if len(self.deals) == 1 else node

    def price(self, node: str) -> float:
        return self.paid.get(node, 1.0)

    def loans(self, deal: Deal) -> LoanTable:
        """With the curves on which they were projected, if they were."""
        projected = None if self.flows is None else self.flows.loans
        return (projected or {}).get(deal.name, deal.pool.loans)

    def has_other_curves(self, deal: Deal) -> bool:
        """Whether a projection replaced its loans' default curves."""
        own, projected = deal.pool.loans, self.loans(deal)
        times = own.maturity[:, None] * [0.5, 1]
        return own is not projected and not np.allclose(
            own.default_probability(times), projected.default_probability(times), 1e-9, 0
        )

    @property
    def is_mean(self) -> bool:
        """Whether `flows` are means over scenarios."""
        return self.flows is not None and self.flows.journal is None

    def lost(self, node: str) -> float:
        """Its loss rate in a projection, net of the excess spread that makes it good; or a simulation's mean."""
        assert self.flows is not None
        if self.simulation:
            return float(self.summary["expected_loss"][node])
        flows, deal = self.flows.columns[node], self.flows.deal_of(node)
        made_good = 0.0 if deal.waterfall.capitalizes or node == deal.node("pool") else flows["accreted"].sum()
        loss = flows["loss"].sum() - made_good
        return float(min(loss / self.balances[node], 1)) if loss > DUST * deal.pool.balance else 0.0

    @functools.cached_property
    def yields(self) -> pd.Series:
        """Of `flows`, compounded twice a year, for the featured tranches that it has."""
        assert self.flows is not None
        prices = {node: self.price(node) for deal in self.featured for node in self.tracked(deal)}
        return bond_analytics(self.flows, price=prices)["bond_yield"].iloc[0]

    def yearly_return(self, node: str) -> float:
        return float((1 + self.yields[node] / 2) ** 2 - 1)

    @property
    def replay_note(self) -> str:
        if not (self.simulation and self.replay and 0 < self.replay.scenarios < self.simulation.scenarios):
            return ""
        return f" Returns, tests and late payments are from the first {self.replay.scenarios:,} scenarios."

    @functools.cached_property
    def replay(self) -> Replay | None:
        """None where there is no single scenario to read."""
        if self.simulation is None:
            return (
                None
                if self.flows is None or self.flows.journal is None
                else Replay.of_ledger(self.flows, self.featured)
            )
        quotes = {
            node: quoted_node(OWNER, deal, node, self.price(node), "price", None, 0.0, 1, None)
            for deal in self.featured
            for node in map(deal.node, deal.faces)
            if node in self.equities
        }
        if not quotes and all(
            isinstance(deal.waterfall, WriteDown) and not _can_be_late(deal) for deal in self.featured
        ):
            return Replay(np.ones(0))
        return Replay.of_simulation(self.simulation.plan, self.featured, quotes, self.workers, self.executor)

    @functools.cached_property
    def returns(self) -> pd.DataFrame:
        """A simulation's featured equities, as `BondAnalytics.returns` has them."""
        if not (self.simulation and self.replay and self.replay.returns):
            return pd.DataFrame()
        yields, weights = np.array([list(self.replay.returns.values())]), self.replay.weights
        nodes = tuple(self.replay.returns)
        return BondAnalytics(nodes, ("bond_yield",), yields, weights if self.is_weighted else None, True, 1).returns()

    @property
    def other_odds(self) -> str:
        """Why a simulation's probabilities are not those of the real world, if they are not."""
        if (run := self.simulation) is None:
            return ""
        if changes_curves(run.measure):
            return "the run's measure changes the loans' default curves, as for pricing"
        return "the run takes one path of the credit cycle as certain" * bool(
            isinstance(run.model, CreditCycle) and run.model.path
        )

    @functools.cached_property
    def ratings(self) -> pd.DataFrame:
        """As `implied_ratings` has them, for the featured notes that were tracked."""
        nodes = [node for deal in self.featured for node in self.notes(deal) if node in self.summary.index]
        if not self.simulation or not nodes or self.other_odds:
            return pd.DataFrame()
        self.rule.question_ties()
        return self.rule.table(self.simulation, self.summary.loc[nodes])

    @functools.cached_property
    def break_evens(self) -> Mapping[str, pd.DataFrame | str]:
        """By the name of each featured deal: its table, or why it has none."""
        return {deal.name: self._break_even(deal) for deal in self.featured}

    def _break_even(self, deal: Deal) -> pd.DataFrame | str:
        groups = [group for each in deals_in_order([deal]) for group in each.loan_groups]
        if any(isinstance(it, Security) for group in groups for it in group.pool.loans.recovery_model.values):
            return "recoveries from collateral can only be simulated, and the search for it projects the deal"
        projections, loans = 27 + 14 * len(deal.tranches), sum(len(group.pool.loans) for group in groups)
        work = projections * sum(_GROUP_COST + _schedules(group.pool.loans) * len(group.dates) for group in groups)
        drawn = self.simulation.scenarios * loans if self.simulation else 0
        if work > max(_FREE_SEARCH, _SEARCH_PER_DRAW * drawn):
            return (
                f"the search for it would project {loans:,} loans in {counted(len(groups), 'pool')} "
                f"about {projections:,} times, which is left to a run of its own"
            )
        return break_even(deal)


def _schedules(loans: LoanTable) -> int:
    return len(group_rows(loans.maturity, loans.coupon, loans.age)[1])


def _can_be_late(deal: Deal) -> bool:
    """Whether it has a legal final, or pays coupons from its pool."""
    from_pool = not deal.waterfall.follows_notional
    return any((from_pool and it.earns) or it.legal_final is not None for it in deal.tranches)
