"""Borrowers' curves over a stretch of time, as the probabilities that a copula is given in each step of it."""

from collections.abc import Callable
from typing import final

import attrs
import numpy as np
from scipy import special

from structra.arrays import FloatArray, IntArray
from structra.deals.loan import SAME_DATE
from structra.deals.table import LoanTable
from structra.engine.defaults.probabilities import rising_conditional
from structra.market.curves import CERTAIN, probability_of
from structra.models.copula import CopulaModel
from structra.models.cycle.model import CyclePaths
from structra.risk.horizon.borrowers import given_survival

# Past this many probabilities in a stage, the copula is interpolated between as many. Lines keep every curve exact.
_MOST_KNOTS = 256
_CLASSES_AT_ONCE = 2_000


@final
@attrs.frozen(eq=False)
class Stages:
    """A stage is a step of a cycle, or all of a plain copula's time. Its points are its start, and then its times.

    Attributes:
        steps: Each stage's step; `bounds` says where its points begin, and where the last stage's end.
        times: (points,).
        knots: For each stage and sector: the stage, the sector's copula, and the probabilities to ask it about.
        places: (classes, points) where each probability stands among all the knots, in whole and part.
    """

    steps: list[int]
    bounds: IntArray
    times: FloatArray
    knots: list[tuple[int, CopulaModel, FloatArray]]
    places: FloatArray

    @staticmethod
    def of(
        copula: CopulaModel, cycle: CyclePaths | None, loans: LoanTable, span: FloatArray, times: FloatArray
    ) -> "Stages":
        """For a loan of each class, which is at risk between the two columns of `span`. Defaults fall on `times`."""
        first, last = float(span[:, 0].min()), float(span[:, 1].max())
        edges = cycle.thresholds.edges(0.0, last)[1] if cycle else np.array([0.0, last])
        points = {}
        for step in np.flatnonzero((edges[1:] > first + SAME_DATE) & (np.diff(edges) > SAME_DATE)).tolist():
            start, end = max(edges[step], first), edges[step + 1]
            inside = times[(times > start + SAME_DATE) & (times < end - SAME_DATE)]
            points[step] = np.concatenate([[start], inside, [end]])
        bounds = np.cumsum([0, *map(len, points.values())])
        every = np.concatenate([np.empty(0), *points.values()])
        places = np.minimum(loans.cumulative_hazard(np.clip(every, span[:, :1], span[:, 1:])), CERTAIN)
        columns = {step: slice(low, high) for step, low, high in zip(points, bounds, bounds[1:], strict=False)}
        knots: list[tuple[int, CopulaModel, FloatArray]] = []
        for sector, members in loans.sector.groups():
            for rows in np.array_split(members, -(-len(members) // _CLASSES_AT_ONCE)) if cycle else ():
                assert cycle is not None
                at_edges = np.minimum(loans.take(rows).cumulative_hazard(np.minimum(edges, span[rows, 1:])), CERTAIN)
                for step, solve in enumerate(cycle.thresholds.solvers(sector, at_edges)):
                    if step in columns:
                        since = np.clip(places[rows, columns[step]], *at_edges.T[step : step + 2, :, None])
                        solved = solve(np.arange(len(rows))[:, None], since - at_edges[:, step, None])
                        places[rows, columns[step]] = np.maximum.accumulate(solved, axis=1)
            for stage, own in enumerate(columns.values()):
                p, place = placed(probability_of(places[members, own]))
                places[members, own] = place + sum(len(each) for *_, each in knots)
                knots.append((stage, copula.for_sector(sector), p))
        return Stages(list(points), bounds, every, knots, places)

    @property
    def width(self) -> int:
        return sum(len(p) for *_, p in self.knots) + 1

    def table(self, factors: Callable[[int], FloatArray], size: int) -> FloatArray:
        """(scenarios, knots): each probability given its step's factors. A last column serves the interpolation."""
        parts = [rising_conditional(copula, p, factors(self.steps[stage])) for stage, copula, p in self.knots]
        return np.hstack([*parts, np.zeros((size, 1))])

    def survival(self, table: FloatArray, kind: int) -> FloatArray:
        """(points, scenarios): the chance that a member of this class lasts from the first point to each."""
        reached = looked_up(table, self.places[kind]).T
        result, so_far = np.empty(reached.shape), np.ones(len(table))
        for low, high in zip(self.bounds, self.bounds[1:], strict=False):
            at_risk = (self.places[kind, low:high] > self.places[kind, low])[:, None]
            result[low:high] = so_far * (1 - given_survival(reached[low:high], reached[low]) * at_risk)
            so_far = result[high - 1]
        return result

    def chances(self, table: FloatArray, kinds: IntArray, time: float) -> FloatArray:
        """(scenarios, these classes): the chance of default by the first point at or after `time`."""
        survival, point = np.ones((len(table), len(kinds))), np.searchsorted(self.times, time - SAME_DATE)
        for low, high in zip(self.bounds[self.bounds < point], self.bounds[1:], strict=False):
            before, after = (looked_up(table, self.places[kinds, at]) for at in (low, min(high - 1, point)))
            survival *= 1 - given_survival(after, before)
        return 1 - survival


def looked_up(table: FloatArray, places: FloatArray) -> FloatArray:
    """The table's rows, interpolated at these places."""
    below = places.astype(np.int64)
    part = places - below
    return table[:, below] * (1 - part) + table[:, below + 1] * part if part.any() else table[:, below]


def placed(p: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Rising knots, and where each of `p` stands among them."""
    knots = np.unique(p)
    if len(knots) > _MOST_KNOTS:
        low, high = special.logit(np.clip([knots[1], knots[-2]], 1e-7, 1 - 1e-4))
        knots = np.union1d(knots[[0, -1]], special.expit(np.linspace(low, high, _MOST_KNOTS - 2)))
    return knots, np.interp(p, knots, np.arange(len(knots)))
