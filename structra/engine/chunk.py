"""One chunk of scenarios: a pure function of the plan and the chunk's number."""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.flows import PoolFlows, add_flows, side_by_side
from structra.deals.groups import LoanGroup
from structra.deals.loan import SAME_DATE
from structra.engine.defaults.pairing import PairedRecoveries
from structra.engine.defaults.sampling import Draw
from structra.engine.events import Events, LineShares
from structra.engine.plan import Plan
from structra.engine.pools.migration import migrating
from structra.engine.pools.resolved import LoanLosses, ResolvedPool
from structra.engine.scenarios import DrawnEconomy
from structra.engine.streams import generator
from structra.engine.walk import DealFlows, walk
from structra.market.hull_white import HullWhite
from structra.market.recovery import Recovery, checked_recoveries

# `Draw.states`, for one pool.
States = Callable[[IntArray, IntArray, FloatArray], FloatArray]


class DrawnScenarios:
    """The flows that follow from a `draw` of defaults, in an `economy`. They can be walked once.

    With `record_losses`, `loan_losses[deal name]` says which loans lost what, once that deal has been walked.
    """

    def __init__(
        self, draw: Draw, economy: DrawnEconomy, recovery_rng: np.random.Generator, *, record_losses: bool = False
    ) -> None:
        self.plan, self.economy, self.size = economy.plan, economy, len(draw.factors)
        self._draw, self._recovery_rng = draw, recovery_rng
        self._paired = PairedRecoveries.drawn(recovery_rng) if self.plan.identities else None
        self.factors, self.weights = draw.factors, draw.weights
        self.loan_losses = {key[0]: LoanLosses() for key in self.plan.pools if record_losses}
        self._numbers = {key: number for number, key in enumerate(self.plan.pools)}

    def walk(self, watched: Collection[str] = ()) -> Iterator[DealFlows]:
        """Each deal's flows, in topological order. The deals named in `watched` keep the readings of their tests."""
        return _walk_in(self.economy, self.loan_flows, watched=watched)

    def replay(self, scenario: int) -> Iterator[DealFlows]:
        """One of the chunk's scenarios alone, with the waterfalls' journals."""

        def loan_flows(group: LoanGroup) -> PoolFlows:
            flows = attrs.asdict(self.loan_flows(group), recurse=False)
            return PoolFlows(**{name: flow[:, scenario : scenario + 1].copy() for name, flow in flows.items()})

        return _walk_in(self.economy.alone(scenario), loan_flows, journal=True)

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
            states = functools.partial(self._draw.states, number)
            paired = self._paired and (self._paired, self.plan.identities[key])
            batches = (with_recoveries(pool, events, times, states, self._recovery_rng, paired) for events in batches)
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


class Chunk(DrawnScenarios):
    """Draws its `factors` and `weights` when it is made, and the defaults as it is walked."""

    def __init__(self, plan: Plan, index: int, *, record_losses: bool = False) -> None:
        self.index, self.rows = index, plan.rows(index)
        size, paths = self.rows.stop - self.rows.start, None
        draw = plan.sampler.draw(plan.seed, index, size)
        if plan.rates is not None:
            paths = plan.rates.sample_states(generator(plan.seed, index, "rates"), plan.rate_times, size)
        economy, rng = DrawnEconomy(plan, draw.factors, paths), generator(plan.seed, index, "recoveries")
        super().__init__(draw, economy, rng, record_losses=record_losses)
        self._discounts: FloatArray | None = None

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


def with_recoveries(
    pool: ResolvedPool,
    events: Events,
    times: FloatArray,
    states: States,
    rng: np.random.Generator,
    paired: tuple[PairedRecoveries, IntArray] | None = None,
) -> Events:
    """A pool's defaults, each with its recovery. They are listed by their step among `times`.

    In a coupled plan, `paired` has the draws that stand in for `rng`, and the identities of the pool's loans.
    """
    if events.recovery is not None or not len(pool.loans.recovery_model.values):
        return events
    recoveries = pool.loans.recovery[events.row]
    for model, entries in pool.loans.recovery_model.take(events.row).groups():
        if isinstance(model, Recovery):
            rows, scenario = events.row[entries], events.scenario[entries]
            if model.depends_on_state:
                state = states(rows, scenario, times[events.step[entries]])
            else:
                state = pool.probability[rows]
            drawn = paired[0].sample(model, paired[1][rows], scenario, state) if paired else model.sample(rng, state)
            recoveries[entries] = checked_recoveries(model, drawn, state.shape)
    return attrs.evolve(events, recovery=recoveries)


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
