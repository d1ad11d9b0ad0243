"""What the market knows of a credit cycle at the horizon, and the factors that it may then expect."""

import math
from typing import NamedTuple, final

import attrs
import numpy as np
from scipy import sparse

from structra.arrays import FloatArray, IntArray
from structra.errors import StructraError, show
from structra.models.copula import draw_factors
from structra.models.cycle.model import CyclePaths
from structra.risk.horizon.cycle.book import factor_grid
from structra.risk.horizon.cycle.posterior import Posterior, finer, log_chances, step_under_way
from structra.risk.horizon.inner.population import Population
from structra.risk.horizon.positions import OWNER


class Belief(NamedTuple):
    """By scenario: the factors of the steps that have ended, and the weights of the nodes of a step under way."""

    ended: FloatArray
    weights: FloatArray


@final
@attrs.frozen(eq=False)
class CycleKnowledge:
    """As for a `CycleBook`. A step's true factors go no further than its signal and its defaults.

    Attributes:
        step: The first that has not ended. If it is under way, there is a `posterior`, whose classes are knots.
        to_knots: (classes, knots) shares each class's borrowers among the knots of its chance so far in that step.
    """

    paths: CyclePaths
    step: int
    posterior: Posterior | None = None
    to_knots: sparse.csr_array | None = None

    @staticmethod
    def of(people: Population, paths: CyclePaths, horizon: float, trial: int = 0) -> "CycleKnowledge":
        """Each `trial` has its own grid."""
        step, fraction = step_under_way(paths.cycle, horizon)
        if not fraction:
            return CycleKnowledge(paths, step)
        _check_step_under_way(people, paths, horizon)
        weights = people.exposures.sum(axis=1) + 1e-12
        grid = factor_grid(paths.cycle, people.loans, np.maximum(people.last, horizon), weights, trial)
        fine, future = finer(grid, people.members + sum(crowd.borrowers for crowd in people.crowds)), people.future
        # The future's first point in this step is the horizon, or else no class is at risk any longer.
        places, columns = np.zeros(len(people.loans)), 2
        table = np.zeros((len(fine.nodes), columns))
        if step in future.steps:
            places = future.places[:, future.bounds[future.steps.index(step)]]
            table = future.table(lambda _: fine.nodes, len(fine.nodes))
        below, classes = places.astype(np.int64), np.arange(len(places))
        used, knot = np.unique(np.append(below, below + 1), return_inverse=True)
        shares = np.append(1 - (places - below), places - below)
        chances = table[:, used].T
        posterior = Posterior(grid, fine, step, fraction, chances, log_chances(chances))
        return CycleKnowledge(paths, step, posterior, sparse.csr_array((shares, (np.tile(classes, 2), knot))))

    def on_another_grid(self, people: Population, horizon: float) -> "CycleKnowledge":
        """It sees the same signals, since it keeps the first grid to rank by."""
        other = CycleKnowledge.of(people, self.paths, horizon, 1)
        if other.posterior is None or self.posterior is None:
            return other
        return attrs.evolve(other, posterior=attrs.evolve(other.posterior, grid=self.posterior.grid))

    def learn(
        self, factors: FloatArray, counts: tuple[FloatArray, FloatArray], rng: np.random.Generator
    ) -> tuple[Belief, FloatArray]:
        """The belief, and the factors that a result shows. `counts` are the step's defaults and survivors by class."""
        ended = factors[:, : self.step * self.paths.cycle.width]
        if self.posterior is None:
            return Belief(ended, np.empty((len(factors), 0))), factors
        assert self.to_knots is not None
        last = self._last(ended)
        signal = self.posterior.signal(self.paths.of_step(factors, self.step), last, rng)
        weights = self.posterior.fine_weights(last, signal, [count @ self.to_knots for count in counts])
        return Belief(ended, weights), np.column_stack([factors, signal])

    def drivers(self, belief: Belief) -> list[FloatArray]:
        """What sums up a belief: the last normal factor, and the mean of the next and of its chance of default."""
        if self.posterior is None:
            return [self._last(belief.ended)]
        nodes, column = self.posterior.fine.nodes, self.paths.cycle.copula.normal_factor
        chance = belief.weights @ self.posterior.so_far.mean(axis=0)
        return [self._last(belief.ended), chance, *([] if column is None else [belief.weights @ nodes[:, column]])]

    def typical(self, belief: Belief) -> FloatArray:
        """(scenarios, all steps' factors): one way on, with no new shocks, which depends on the belief alone."""
        cycle, size = self.paths.cycle, len(belief.ended)
        draws = draw_factors(cycle.copula, np.random.default_rng(0), 101)
        usual = draws[np.abs(draws - np.median(draws, axis=0)).sum(axis=1).argmin()].copy()
        if (column := cycle.copula.normal_factor) is not None:
            usual[column] = 0.0
        under_way = None
        if self.posterior is not None:
            nodes = self.posterior.fine.nodes
            under_way = nodes[belief.weights.argmax(axis=1)]
            if column is not None:
                under_way[:, column] = belief.weights @ nodes[:, column]
        return self._carried(belief.ended, under_way, np.tile(usual, (size, self.paths.steps)))

    def sample(self, belief: Belief, copies: int, rng: np.random.Generator) -> FloatArray:
        """(copies × scenarios, all steps' factors), drawn under the pricing measure."""
        size, under_way = copies * len(belief.ended), None
        if self.posterior is not None:
            under_way = self.posterior.fine.nodes[_drawn_by_row(belief.weights, copies, rng)]
        fresh = np.hstack([draw_factors(self.paths.cycle.copula, rng, size) for _ in range(self.paths.steps)])
        return self._carried(np.tile(belief.ended, (copies, 1)), under_way, fresh)

    def _carried(self, ended: FloatArray, under_way: FloatArray | None, factors: FloatArray) -> FloatArray:
        """Independent `factors`, changed in place to go on from those that are settled."""
        cycle = self.paths.cycle
        settled = (ended if under_way is None else np.hstack([ended, under_way]))[:, : factors.shape[1]]
        factors[:, : settled.shape[1]] = settled
        for step in range(settled.shape[1] // cycle.width, self.paths.steps) if cycle.persistence else ():
            path = self.paths.normal_path(factors)
            path[:, step] = cycle.persistence * path[:, step - 1] + math.sqrt(1 - cycle.persistence**2) * path[:, step]
        return factors

    def _last(self, ended: FloatArray) -> FloatArray:
        return (
            self.paths.normal_path(ended)[:, -1] if self.step and self.paths.cycle.persistence else np.zeros(len(ended))
        )


def _drawn_by_row(weights: FloatArray, copies: int, rng: np.random.Generator) -> IntArray:
    """(copies × rows,): columns, each drawn by its row's weights."""
    rows, columns = weights.shape
    totals = weights.cumsum(axis=1)
    rising = totals / totals[:, -1:] + np.arange(rows)[:, None]
    cells = np.searchsorted(rising.ravel(), rng.random((copies, rows)) + np.arange(rows), side="right")
    return np.minimum(cells - columns * np.arange(rows), columns - 1).ravel()


def _check_step_under_way(people: Population, paths: CyclePaths, horizon: float) -> None:
    """Refuse what would tell the market more of the step under way than Bayes' rule on a count of defaults can."""
    stated = f"{OWNER}: horizon is {horizon:g} years, within one of the CreditCycle's steps of {paths.cycle.step:g}"
    remedy = "or a horizon at the end of a step."
    for pool in people.pools:
        label = f'{stated}, and in deal "{pool.group.key[0]}"'
        if np.isinf(pool.loans.borrowers).any():
            raise StructraError(
                f"{label} a line has borrowers=inf, whose defaults would give that step away. Give a count, {remedy}"
            )
        for recovery in pool.loans.recovery_model.values:
            if recovery.depends_on_state:
                raise StructraError(
                    f"{label} a loan's recovery is {show(recovery)}, which would give that step away. Give a recovery "
                    f"that does not depend on the state, {remedy}"
                )
