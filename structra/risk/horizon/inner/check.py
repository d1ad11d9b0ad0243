"""The valuation's error, measured out of sample: some scenarios are valued again, on many fresh inner scenarios."""

import math
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray

# About one scenario in so many is checked, within these limits.
_SHARE, _FEWEST, _MOST = 40, 300, 4_000
# Scenarios within this ratio of a tail's share are near its edge: their true values may put them on either side.
_NEAR, _FEWEST_NEAR = 1.5, 24
_FEWEST_TO_JUDGE = 4


def ranked(values: FloatArray) -> IntArray:
    """For (columns, scenarios), how many scenarios come before each, from the worst."""
    return np.array([np.argsort(np.argsort(column, kind="stable")) for column in values])


def choose(nearest: IntArray, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
    """Scenarios to check, and the chance that each had. `nearest` is the least of each one's ranks.

    Half are spread evenly. The others favour the worst by any rank, as many for each tenfold step into its tail.
    """
    size = len(nearest)
    chances = 1 / (nearest + 10 + size / 2_000)
    chances = np.minimum(np.clip(size // _SHARE, _FEWEST, _MOST) * (chances / chances.sum() + 1 / size) / 2, 1)
    if size <= _FEWEST:
        chances[:] = 1.0
    rows = np.flatnonzero(rng.random(size) < chances)
    return rows, chances[rows]


@final
@attrs.frozen(eq=False)
class InnerCheck:
    """Arrays are (columns, the scenarios checked).

    Attributes:
        weights: How many of all the scenarios each stands for; `ranks` is the share of them that are worth less.
        loss_ranks: As `ranks`, by the pool's losses so far and to come, which no fault of the regression can reorder.
        fresh: The mean of the fresh inner scenarios; `noise` is its variance, and `misses` the value less it.
        mean_errors: (columns,) of the mean of all the values, as against their true mean.
        quote_errors: (columns,) of today's value, where terms were made fair on it; `notionals` are the columns'.
    """

    weights: FloatArray
    ranks: FloatArray
    loss_ranks: FloatArray
    fresh: FloatArray
    misses: FloatArray
    noise: FloatArray
    mean_errors: FloatArray
    quote_errors: FloatArray
    notionals: FloatArray

    def typical(self, column: int) -> float:
        return self._miss(column, np.arange(len(self.weights)))

    def errors(self, column: int, values: FloatArray, level: float) -> tuple[float, float, float]:
        """Of the mean, `var` and `es`. Those of the tail are root mean squares, so that misses cannot cancel."""
        ranks, share = self.ranks[column], 1 - level
        apart = np.abs(np.log(ranks / share))
        near = np.argsort(apart)[: max(np.count_nonzero(apart < math.log(_NEAR)), _FEWEST_NEAR)]
        overlooked = self._overlooked(column, values, share)
        beyond = np.argsort(ranks)[: max(np.count_nonzero(ranks <= _NEAR * share), _FEWEST_NEAR)]
        of_mean, of_quote = self.mean_errors[column], self.quote_errors[column]
        # A spread that is a little off matters to the tail as far as the notional that earns it is lost there.
        lost = min((values.mean() - np.quantile(values, share)) / (self.notionals[column] or 1), 1)
        of_var, of_es = (
            math.hypot(of_mean, lost * of_quote, max(self._miss(column, rows), overlooked)) for rows in (near, beyond)
        )
        return math.hypot(of_mean, of_quote), of_var, of_es

    def _overlooked(self, column: int, values: FloatArray, share: float) -> float:
        """How far the tail's mean stands above the fresh values where the pool does worst.

        No scenarios are worth less than as many in the true tail, so a gap is a tail that the regression has missed.
        """
        rows = np.flatnonzero(self.loss_ranks[column] <= share + 0.5 / len(values))
        count = max(round(share * len(values)), 1)
        if len(rows) < min(count, _FEWEST_TO_JUDGE):
            return 0.0
        worst, weights = np.partition(values, count - 1)[:count].mean(), self.weights[rows] / self.weights[rows].sum()
        # Only some of those scenarios were checked, so the gap counts by what passes two errors of that sample.
        fresh = self.fresh[column, rows]
        mean = weights @ fresh
        doubt = math.sqrt(((1 - 1 / self.weights[rows]) * weights**2) @ (fresh - mean) ** 2)
        return max(float(worst - mean) - 2 * doubt, 0.0)

    def _miss(self, column: int, rows: IntArray) -> float:
        """The root mean square miss, less the check's own noise, plus half a standard error of that."""
        weights = self.weights[rows] / self.weights[rows].sum()
        misses, noise = self.misses[column, rows], self.noise[column, rows]
        squares = max(weights @ (misses**2 - noise), (weights @ misses) ** 2)
        return math.sqrt(squares + math.sqrt(2 * weights**2 @ noise**2) / 2)
