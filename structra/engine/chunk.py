"""One chunk of scenarios: a pure function of the plan and the chunk's number."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.deals.flows import PoolFlows, add_flows, side_by_side
from structra.deals.groups import LoanGroup
from structra.deals.loan import SAME_DATE
from structra.engine.defaults.pairing import PairedRecoveries
from structra.engine.events import Events, LineShares
from structra.engine.plan import Plan
from structra.engine.pools.migration import migrating
from structra.engine.pools.resolved import LoanLosses
from structra.engine.scenarios import DrawnEconomy
from structra.engine.streams import generator
from structra.engine.walk import DealFlows, walk
from structra.market.hull_white import HullWhite
from structra.market.recovery import Recovery, checked_recoveries


class Chunk:
    """Draws its `factors` and `weights` when it is made, and the defaults as it is walked, which it can be once.

    With `record_losses`, `loan_losses[deal name]` says which loans lost what, once that deal has been walked.
    """

    def __init__(self, plan: Plan, index: int, *, record_losses: bool = False) -> None:
        self.plan, self.index, self.rows = plan, index, plan.rows(index)
        self.size = self.rows.stop - self.rows.start
        self._draw = plan.sampler.draw(plan.seed, index, self.size)
        self.factors, self.weights = self._draw.factors, self._draw.weights
        self.loan_losses = {key[0]: LoanLosses() for key in plan.pools if record_losses}
        self._numbers = {key: number for number, key in enumerate(plan.pools)}
        self._recovery_rng = generator(plan.seed, index, "recoveries")
        self._paired = PairedRecoveries.drawn(self._recovery_rng) if plan.identities else None
        paths = None
        if plan.rates is not None:
            paths = plan.rates.sample_states(generator(plan.seed, index, "rates"), plan.rate_times, self.size)
        self.economy = DrawnEconomy(plan, self.factors, paths)
        self._discounts: FloatArray | None = None

    def walk(self, watched: Collection[str] = ()) -> Iterator[DealFlows]:
        """Each deal's flows, in topological order. The deals named in `watched` keep the readings of their tests."""
        return _walk_in(self.economy, self.loan_flows, watched=watched)

    def replay(self, scenario: int) -> Iterator[DealFlows]:
        """One of the chunk's scenarios alone, with the waterfalls' journals."""

        def loan_flows(group: LoanGroup) -> PoolFlows:
            flows = attrs.asdict(self.loan_flows(group), recurse=False)
            return PoolFlows(**{name: flow[:, scenario : scenario + 1].copy() for name, flow in flows.items()})

        return _walk_in(self.economy.alone(scenario), loan_flows, journal=True)

    def discount_factors(self, dates: FloatArray, paid: FloatArray) -> FloatArray:
        """(dates, scenarios): exp(−∫r) to a deal's `dates`, and on to when each is `paid`; 1 for known rates."""
        rates = self.plan.rates
        if not isinstance(rates, HullWhite):
            return np.ones((len(dates), self.size))
        if self._discounts is None:
            rng = generator(self.plan.seed, self.index, "rates")
            self._discounts = rates.sample_paths(rng, self.plan.rate_times, self.size)[1]
        discounts = self._discounts[np.searchsorted(self.plan.rate_times, dates - SAME_DATE)]
        if (paid - dates).max() < SAME_DATE:
            return discounts
        states: Any = self.economy.rate_states(dates)
        return discounts * rates.bond_price(dates[:, None], np.maximum(paid, dates)[:, None], states)

    def loan_flows(self, group: LoanGroup, *, defaults: bool = True) -> PoolFlows:
        """Without `defaults`, nothing is drawn, and a plan with no random rates gives one scenario."""
        keys = self.plan.keys_of(group)
        if not group.prepayment_model:
            return self._pool_flows(keys[0], None, defaults)
        scheduled = np.array([self.plan.pools[key].schedule.balance[:, 0] for key in keys])
        left = self.plan.buckets[group.key].left(group, scheduled, self.economy.rate_states, self.economy.rates)
        total = attrs.asdict(self._pool_flows(keys[0], left[0], defaults), recurse=False)
        for key, own in zip(keys[1:], left[1:], strict=True):
            bucket = self._pool_flows(key, own, defaults)
            total = {name: add_flows(flow, getattr(bucket, name)) for name, flow in total.items()}
        return PoolFlows(**total)

    def _pool_flows(self, key: tuple[Any, ...], left: FloatArray | None, defaults: bool) -> PoolFlows:
        number, pool, times = self._numbers[key], self.plan.pools[key], self.plan.times
        fixings = self.economy.fixings(pool.group.index_dates) if pool.floatings else None
        if not defaults:
            return pool.flows(1 if self.plan.rates is None else self.size, (), (), times, fixings, None, left)
        batches, counts = self._draw.events(number), self._draw.counts(number)
        if len(pool.loans.recovery_model.values):
            batches = (attrs.evolve(events, recovery=self._recoveries(key, events)) for events in batches)
            counts = (self._with_recoveries(key, each) if isinstance(each, LineShares) else each for each in counts)
        return pool.flows(self.size, counts, batches, times, fixings, self.loan_losses.get(key[0]), left)

    def _with_recoveries(self, key: tuple[Any, ...], lines: LineShares) -> LineShares:
        """A line that keeps a random recovery is perfectly granular, and so recovers the mean."""
        pool, everywhere = self.plan.pools[key], np.arange(self.size)
        # Under a cycle, the state changes from period to period.
        times = pool.group.dates[1 if self.plan.cycle else -1 :]
        recoveries = np.tile(pool.loans.recovery[lines.rows, None, None], (1, len(times), self.size))
        for recovery, row in zip(recoveries, lines.rows, strict=True):
            if isinstance(model := pool.loans.recovery_model[row], Recovery):
                state = pool.probability[[row]]
                if model.depends_on_state:
                    cells = np.full(recovery.size, row), np.tile(everywhere, len(times)), np.repeat(times, self.size)
                    state = self._draw.states(self._numbers[key], *cells).reshape(recovery.shape)
                recovery[:] = checked_recoveries(model, model.expected(state), state.shape)
        return attrs.evolve(lines, recovery=recoveries)

    def _recoveries(self, key: tuple[Any, ...], events: Events) -> FloatArray:
        pool = self.plan.pools[key]
        recoveries = pool.loans.recovery[events.row]
        for model, entries in pool.loans.recovery_model.take(events.row).groups():
            if isinstance(model, Recovery):
                rows, scenario = events.row[entries], events.scenario[entries]
                if model.depends_on_state:
                    state = self._draw.states(self._numbers[key], rows, scenario, self.plan.times[events.step[entries]])
                else:
                    state = pool.probability[rows]
                if self._paired is None:
                    drawn = model.sample(self._recovery_rng, state)
                else:
                    drawn = self._paired.sample(model, self.plan.identities[key][rows], scenario, state)
                recoveries[entries] = checked_recoveries(model, drawn, state.shape)
        return recoveries


def walk_together(chunks: Sequence[Chunk]) -> Iterator[DealFlows]:
    """`Chunk.walk`, for several chunks' scenarios side by side."""

    def loan_flows(group: LoanGroup) -> PoolFlows:
        return side_by_side([chunk.loan_flows(group) for chunk in chunks])

    return _walk_in(DrawnEconomy.joined([chunk.economy for chunk in chunks]), loan_flows)


def _walk_in(
    economy: DrawnEconomy,
    loan_flows: Callable[[LoanGroup], PoolFlows],
    journal: bool = False,
    watched: Collection[str] = (),
) -> Iterator[DealFlows]:
    deals, size = economy.plan.deals, len(economy.factors)
    return walk(deals, size, loan_flows, economy.fixings, journal, economy.vintages, migrating(economy), watched)
