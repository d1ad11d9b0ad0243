"""Inner scenarios: copies of outer ones, which go on from the horizon under the pricing measure.

The engine runs each from today, so every waterfall comes to the horizon in the state that the past has left it in.
Scenario `copy × outer scenarios + k` goes on from outer scenario k. The first two copies involve no chance: in
`SPARED` no loan ever defaults, in `FROZEN` none does after the horizon, and in both rates take no further shocks.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.loan import SAME_DATE
from structra.deals.table import LoanTable
from structra.engine.chunk import DrawnScenarios
from structra.engine.defaults.lines import LINES_AT_ONCE
from structra.engine.defaults.sampling import Draw
from structra.engine.events import INDEX, Counts, Events, LineShares
from structra.engine.plan import under_measure
from structra.engine.scenarios import DrawnEconomy
from structra.market import ornstein_uhlenbeck as ou
from structra.risk.horizon.borrowers import given_survival
from structra.risk.horizon.inner.outer import Outer, World
from structra.risk.horizon.positions import OWNER

SPARED, FROZEN, CERTAIN_COPIES = 0, 1, 2


class Continuation(DrawnScenarios):
    """`outer`, with this many random `copies` of each scenario after the certain ones."""

    def __init__(self, world: World, outer: Outer, copies: int, rng: np.random.Generator) -> None:
        self.world, self.outer, self.copies = world, outer, CERTAIN_COPIES + copies
        draw, paths = _InnerDraw(world, outer, copies, rng), None
        self.surprise: FloatArray | None = None
        if world.people.plan.rates is not None:
            states, self.surprise = _rates_ahead(world, outer, copies, rng)
            paths = states[np.searchsorted(world.times, world.people.plan.rate_times - SAME_DATE)]
        super().__init__(draw, _InnerEconomy(world, draw.factors, paths, len(outer)), rng)

    def worth(self, dates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(dates, scenarios) what 1 paid on each is worth at the horizon: in the market, and along the rates' path."""
        world, outer = self.world, self.outer
        rows = np.searchsorted(world.times, dates - SAME_DATE)
        ahead = world.rates.bond_price(world.horizon, np.maximum(dates, world.horizon)[:, None], outer.states[-1])
        market = np.tile(ahead * outer.discounts[np.minimum(rows, world.now)] / outer.discounts[-1], self.copies)
        return market, market if self.surprise is None else market * self.surprise[np.maximum(rows - world.now, 0)]


def _rates_ahead(world: World, outer: Outer, copies: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    """The state at all times; and from the horizon on, each path's discount factor over its mean."""
    speed, sigma, spans = world.rates.mean_reversion, world.rates.volatility, world.times[world.now :] - world.horizon
    certain, column = CERTAIN_COPIES * len(outer), spans[:, None]
    noise, integral = ou.paths(speed, spans, rng.standard_normal((len(spans) - 1, 2, copies * len(outer))))
    states = np.tile(
        np.vstack([outer.states[:-1], np.exp(-speed * column) * outer.states[-1]]), CERTAIN_COPIES + copies
    )
    states[world.now :, certain:] += sigma * noise
    surprise = np.exp(-sigma * integral - sigma**2 / 2 * ou.integral_variance(speed, column))
    return states, np.hstack([np.ones((len(spans), certain)), surprise])


class _InnerDraw(Draw):
    def __init__(self, world: World, outer: Outer, copies: int, rng: np.random.Generator) -> None:
        self.world, self.outer, self.copies, self.rng = world, outer, copies, rng
        people, belief, size = world.people, outer.belief, len(outer)
        if world.cycle:
            drawn = world.cycle.sample(belief, copies, rng)
            self.factors = np.vstack([*[world.cycle.typical(belief)] * CERTAIN_COPIES, drawn])
        else:
            drawn, self.factors = belief.ended, np.tile(belief.ended, (CERTAIN_COPIES + copies, 1))
        self.table = world.table(drawn, future=True)
        listed = people.listed(people.future, self.table, copies * size // len(drawn), outer.dead, rng)
        listed[1] += CERTAIN_COPIES * size
        self.later = people.events(people.future, listed)

    def events(self, pool: int) -> Iterator[Events]:
        if len(past := self.outer.events.get(pool, ())):
            assert isinstance(past, Events)
            starts = len(self.outer) * np.arange(FROZEN, CERTAIN_COPIES + self.copies, dtype=INDEX)
            copied = past.take(np.tile(np.arange(len(past)), len(starts)))
            yield attrs.evolve(copied, scenario=(starts[:, None] + past.scenario).ravel())
        if len(self.later.get(pool, ())):
            yield self.later.pop(pool)

    def counts(self, pool: int) -> Iterable[Counts | LineShares]:
        crowds, lines = self.world.people.crowds, []
        for number, crowd in enumerate(crowds):
            if crowd.pool == pool and len(crowd.rows) > 1:
                yield Counts(crowd.rows, self._defaults(number))
            elif crowd.pool == pool:
                lines.append(number)
        for start in range(0, len(lines), LINES_AT_ONCE):
            part = lines[start : start + LINES_AT_ONCE]
            shares = np.array([self._defaults(number) / crowds[number].whole for number in part])
            yield LineShares(np.concatenate([crowds[number].rows for number in part]), shares)

    def states(self, pool: int, rows: IntArray, scenario: IntArray, time: FloatArray) -> FloatArray:
        return self.world.sampler.states(self.factors, pool, rows, scenario, time)

    def _defaults(self, number: int) -> FloatArray:
        """A crowd's, (periods, scenarios)."""
        people, past = self.world.people, self.outer.counts[number]
        crowd, size = people.crowds[number], len(self.outer)
        counts = np.zeros((len(people.pools[crowd.pool].group.dates) - 1, CERTAIN_COPIES + self.copies, size))
        counts[: len(past), FROZEN:] = past[:, None]
        alive = np.tile(np.maximum(crowd.whole - past.sum(axis=0), 0), self.copies).reshape(-1, len(self.table))
        for _, period, defaults in people.counted(people.future, self.table, crowd, alive, self.rng):
            counts[period, CERTAIN_COPIES:] += defaults.reshape(self.copies, size)
        return counts.reshape(len(counts), -1)


class _InnerEconomy(DrawnEconomy):
    """Loans that are bought follow their real-world curves to the horizon, and their pricing curves after it."""

    def __init__(self, world: World, factors: FloatArray, rate_paths: FloatArray | None, outer: int) -> None:
        super().__init__(world.people.plan, factors, rate_paths)
        self.risk, self.horizon, self.outer, self.changes_with_time = _as_they_are, world.horizon, outer, True

    def defaulted(self, loan: LoanTable, ages: FloatArray, start: float) -> FloatArray:
        known = min(max(self.horizon - start, 0.0), float(ages[-1]))
        past = super().defaulted(loan, np.minimum(ages, known), start) if known else np.zeros((1, len(self.factors)))
        priced = super().defaulted(self._priced(loan), np.append(known, np.maximum(ages, known)), start)
        later = given_survival(priced[1:], priced[0]) * (ages > known)[:, None]
        later[:, : CERTAIN_COPIES * self.outer], past[:, : FROZEN * self.outer] = 0.0, 0.0
        return past + (1 - past) * later

    def downgraded(self, loan: LoanTable, ages: FloatArray, start: float, chances: FloatArray) -> FloatArray:
        shares, is_past = np.zeros((len(ages), len(self.factors))), start + ages <= self.horizon + SAME_DATE
        for own, rows, first in ((loan, is_past, FROZEN), (self._priced(loan), ~is_past, CERTAIN_COPIES)):
            if rows.any():
                low = DrawnEconomy.downgraded(self, own, ages[rows], start, chances[rows])
                share = given_survival(low, DrawnEconomy.defaulted(self, own, ages[rows], start))
                shares[rows, first * self.outer :] = share[:, first * self.outer :]
        defaulted = self.defaulted(loan, ages, start)
        return defaulted + (1 - defaulted) * shares

    def states(self, loan: LoanTable, times: FloatArray) -> FloatArray:
        return super().states(self._priced(loan), times)

    def _priced(self, loan: LoanTable) -> LoanTable:
        return under_measure(OWNER, loan, self.plan.measure)


def _as_they_are(deal: Any, loans: LoanTable) -> LoanTable:
    return loans
