"""What the market can tell about the factors of the step that is under way."""

import math
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np
from scipy import special

from structra.arrays import FloatArray
from structra.deals.loan import SAME_DATE
from structra.models.cycle.model import CreditCycle, CyclePaths
from structra.risk.horizon.borrowers import Borrowers, Snapshot
from structra.risk.horizon.cycle.curves import StepCurves
from structra.risk.horizon.cycle.grid import FactorGrid, interpolation, log_normal_weights

_TINY = 1e-300
_MOST_PARTS = 32


def step_under_way(cycle: CreditCycle, time: float) -> tuple[int, float]:
    """The step, and the fraction of it that has passed. At the end of one step, it is the next."""
    step = math.floor((time + SAME_DATE) / cycle.step)
    passed = time - step * cycle.step
    return step, passed / cycle.step if passed > SAME_DATE else 0.0


def finer(grid: FactorGrid, borrowers: float) -> FactorGrid:
    """A grid that is fine enough for what so many borrowers' defaults tell, where one normal factor allows it."""
    if len(grid.values) > 1 and grid.cycle.width == 1:
        return grid.subdivided(min(2 + int(math.sqrt(borrowers) / 16), _MOST_PARTS))
    return grid


def log_chances(chances: FloatArray) -> FloatArray:
    """Of default, and of survival."""
    return np.log(np.maximum([chances, 1 - chances], _TINY))


@final
@attrs.frozen(eq=False)
class Posterior:
    """Bayes' rule, under the pricing measure, on the last step's normal factor, a signal, and this step's defaults.

    The signal is √f × the step's normal score + √(1 − f) × noise, at `fraction` f of the step: what a Brownian motion
    shows of its end.

    Attributes:
        fine: The grid on which the rule is applied. Many borrowers' defaults can fix the factor closely.
        so_far: (classes, the grid's nodes) the chance of default in this step until now.
        log_chances: (2, classes, fine nodes) of that, and of survival.
    """

    grid: FactorGrid
    fine: FactorGrid
    step: int
    fraction: float
    so_far: FloatArray
    log_chances: FloatArray

    @staticmethod
    def of(paths: CyclePaths, names: Borrowers, grid: FactorGrid, time: float) -> "Posterior":
        (step, fraction), fine = step_under_way(paths.cycle, time), finer(grid, names.counts.sum())
        classes = np.arange(len(names.counts))
        curves = StepCurves.of(paths, names, names.pricing, classes, np.minimum(time, names.maturity))
        chances = curves.within(fine, step)
        return Posterior(grid, fine, step, fraction, curves.within(grid, step), log_chances(chances))

    def weights(self, snapshot: Snapshot, last: FloatArray, signal: FloatArray) -> FloatArray:
        """(scenarios, the grid's nodes). `last` is the normal factor of the step before, if there was one."""
        counts = []
        if self.fraction:
            classes, start = np.arange(len(self.so_far)), self.step * self.grid.cycle.step
            alive = snapshot.survivors(classes, snapshot.time)
            before = snapshot.survivors(classes, start) if self.step else snapshot.names.counts[:, None]
            counts = [(before - alive).T.astype(float), alive.T.astype(float)]
        weights = self.fine_weights(last, signal, counts)
        return weights if self.fine is self.grid else weights @ interpolation(self.grid.values, self.fine.values)

    def fine_weights(self, last: FloatArray, signal: FloatArray, counts: Sequence[FloatArray]) -> FloatArray:
        """(scenarios, fine nodes). `counts` are this step's defaults and its survivors, (scenarios, classes)."""
        logs = self._log_prior(last, signal)
        for count, chances in zip(counts, self.log_chances, strict=False):
            logs += count @ chances
        logs -= logs.max(axis=1, keepdims=True)
        # Subnormal numbers would slow every product that follows.
        weights = np.exp(logs, out=np.zeros(logs.shape), where=logs > -100)
        weights /= weights.sum(axis=1, keepdims=True)
        return weights

    def signal(self, factors: FloatArray, last: FloatArray, rng: np.random.Generator) -> FloatArray:
        """What the market sees of a step with these factors."""
        cycle = self.grid.cycle
        persistence, column = cycle.persistence if self.step else 0.0, cycle.copula.normal_factor
        if column is None:
            score = self.grid.ranking.scores(factors, rng)
        elif persistence < 1:
            score = (factors[:, column] - persistence * last) / math.sqrt(1 - persistence**2)
        else:  # The factor no longer moves, so there is no news of it.
            score = rng.standard_normal(len(last))
        return math.sqrt(self.fraction) * score + math.sqrt(1 - self.fraction) * rng.standard_normal(len(last))

    def _log_prior(self, last: FloatArray, signal: FloatArray) -> FloatArray:
        grid, mean, deviation = self.fine, math.sqrt(self.fraction) * signal, math.sqrt(1 - self.fraction)
        if len(grid.values) == 1:
            low, high = (special.ndtr((bound - mean[:, None]) / deviation) for bound in grid.bounds)
            widths = np.diff(special.ndtr(grid.bounds), axis=0)
            return np.log(np.maximum((high - low) * grid.shares / widths, _TINY))
        persistence = grid.cycle.persistence if self.step else 0.0
        noise = math.sqrt(1 - persistence**2)
        logs = log_normal_weights(grid.values, persistence * last + noise * mean, noise * deviation)
        return (logs[..., None] + np.log(grid.shares)).reshape(len(mean), -1)
