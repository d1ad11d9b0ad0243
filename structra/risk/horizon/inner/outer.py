"""Outer scenarios: all that has happened by the horizon, in the real world."""

import functools
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.loan import SAME_DATE
from structra.engine.chunk import with_recoveries
from structra.engine.defaults.copula_sampling import CopulaSampler
from structra.engine.events import INDEX, Events
from structra.engine.streams import generator
from structra.market.hull_white import HullWhite
from structra.models.copula import draw_factors
from structra.risk.horizon.inner.knowledge import Belief, CycleKnowledge
from structra.risk.horizon.inner.population import Population


@final
@attrs.frozen(eq=False, kw_only=True)
class World:
    """All that drawing scenarios needs. Rates are drawn at `times`, among which the horizon is number `now`."""

    people: Population
    cycle: CycleKnowledge | None
    horizon: float
    rates: HullWhite
    market_price_of_risk: float
    times: FloatArray
    now: int

    @property
    def sampler(self) -> CopulaSampler:
        assert isinstance(self.people.plan.sampler, CopulaSampler)
        return self.people.plan.sampler

    def table(self, factors: FloatArray, *, future: bool) -> FloatArray:
        """`Stages.table`, for the past or the future."""
        stages, cycle = self.people.future if future else self.people.past, self.cycle
        return stages.table(lambda step: cycle.paths.of_step(factors, step) if cycle else factors, len(factors))

    def draw(self, chunk: int, size: int) -> "Outer":
        people, plan = self.people, self.people.plan

        def rng(purpose: str) -> np.random.Generator:
            return generator(plan.seed, chunk, f"outer {purpose}")

        if self.cycle:
            factors, _ = self.cycle.paths.cycle.over(self.horizon).draw(None, rng("factors"), size)
        else:
            factors = draw_factors(plan.copula, rng("factors"), size)
        table, for_defaults, for_recoveries = self.table(factors, future=False), rng("defaults"), rng("recoveries")
        dead = np.zeros((size, people.members), dtype=bool)
        listed = people.listed(people.past, table, 1, dead, for_defaults)
        dead[listed[1], listed[0]] = True
        events = people.events(people.past, listed)
        for pool, own in events.items():
            states, times = functools.partial(self.sampler.states, factors, pool), np.minimum(plan.times, self.horizon)
            events[pool] = with_recoveries(people.pools[pool], own, times, states, for_recoveries)

        # By class: the survivors, and the defaults of a cycle's step under way.
        recent, alive = np.zeros((size, len(people.loans))), np.tile(np.diff(people.starts).astype(float), (size, 1))
        kind = np.searchsorted(people.starts, listed[0], side="right") - 1
        stage = np.searchsorted(people.past.steps, self.cycle.step if self.cycle else 1)
        cells = listed[1] * np.int64(len(people.loans)) + kind
        np.add.at(alive.ravel(), cells, -1.0)
        np.add.at(recent.ravel(), cells[listed[2] >= people.past.bounds[stage]], 1.0)
        everyone, counts = np.diff(people.starts).astype(float), []
        for crowd in people.crowds:
            whole = np.full((1, size), crowd.whole)
            dates = people.pools[crowd.pool].group.dates
            count = np.zeros((np.searchsorted(dates[1:-1], self.horizon - SAME_DATE) + 1, size))
            for during, period, defaults in people.counted(people.past, table, crowd, whole, for_defaults):
                count[period] += defaults[0]
                recent[:, crowd.kind] += defaults[0] * (during >= stage)
            alive[:, crowd.kind] += crowd.whole - count.sum(axis=0)
            everyone[crowd.kind] += crowd.whole
            counts.append(count)

        belief, shown = Belief(factors, np.empty((size, 0))), factors
        if self.cycle:
            belief, shown = self.cycle.learn(factors, (recent, alive), rng("signal"))
        paths = self.rates.sample_paths(
            rng("rates"), self.times[: self.now + 1], size, market_price_of_risk=self.market_price_of_risk
        )
        return Outer(shown, belief, dead, np.divide(alive, everyone, out=alive), counts, events, *paths)


@final
@attrs.frozen(eq=False)
class Outer:
    """Some scenarios at the horizon.

    Attributes:
        factors: As a result shows them. Only `belief` may enter a value.
        dead: (scenarios, members); `surviving` is (scenarios, classes), as shares.
        counts: Each crowd's defaults, (periods, scenarios); `events` are the members' loans', by pool.
        states: (times, scenarios) of the short rate, and `discounts` its exp(−∫r).
    """

    factors: FloatArray
    belief: Belief
    dead: np.ndarray
    surviving: FloatArray
    counts: list[FloatArray]
    events: dict[int, Events]
    states: FloatArray
    discounts: FloatArray

    def __len__(self) -> int:
        return len(self.factors)

    def take(self, rows: IntArray) -> "Outer":
        number = np.full(len(self), -1)
        number[rows] = np.arange(len(rows))
        kept = {pool: own.take(number[own.scenario] >= 0) for pool, own in self.events.items()}
        return Outer(
            self.factors[rows],
            Belief(*(part[rows] for part in self.belief)),
            self.dead[rows],
            self.surviving[rows],
            [count[:, rows] for count in self.counts],
            {pool: attrs.evolve(own, scenario=number[own.scenario].astype(INDEX)) for pool, own in kept.items()},
            self.states[:, rows],
            self.discounts[:, rows],
        )
