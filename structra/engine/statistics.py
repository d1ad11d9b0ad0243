"""Means, tails and their standard errors, from equal or weighted scenarios.

Weights are likelihood ratios, of mean 1, and are not rescaled: an estimate is mean(weight × value), which is
unbiased. One scenario gives no standard error, so that is NaN.
"""

import math
from typing import NamedTuple, final

import attrs
import numpy as np

from structra.errors.validators import FloatArray

# Loss rates this close are equal: a pool that loses exactly 20% has lost "at least 20%".
SAME_RATE = 1e-10


class Estimate(NamedTuple):
    value: float
    error: float


def estimate_from_sums(total: float, total_of_squares: float, count: int) -> Estimate:
    """The mean of `count` terms and its standard error."""
    mean = total / count
    if count == 1:
        return Estimate(float(mean), math.nan)
    return Estimate(float(mean), math.sqrt(max(total_of_squares / count - mean**2, 0.0) / (count - 1)))


def mean_and_error(values: FloatArray, weights: FloatArray | None = None) -> Estimate:
    """The mean of one value per scenario."""
    terms = values if weights is None else values * weights
    error = terms.std(ddof=1) / math.sqrt(len(terms)) if len(terms) > 1 else math.nan
    return Estimate(float(terms.mean()), float(error))


@final
@attrs.frozen(eq=False)
class Distribution:
    """Rising `values`, each with the sum of its scenarios' weights and of their squares. High values are the tail."""

    values: FloatArray
    weights: FloatArray
    squared_weights: FloatArray
    scenarios: int

    @staticmethod
    def of(values: FloatArray, weights: FloatArray | None = None) -> "Distribution":
        if weights is None:
            distinct, counts = np.unique(values, return_counts=True)
            mass = counts.astype(float)
            return Distribution(distinct, mass, mass, len(values))
        order = np.argsort(values)
        return Distribution(values[order], weights[order], np.square(weights[order]), len(values))

    def mean(self) -> Estimate:
        return self._mean(self.values, 0)

    def at_least(self, threshold: float) -> Estimate:
        """P(value ≥ threshold)."""
        return self._probability(int(np.searchsorted(self.values, threshold - SAME_RATE * (threshold > SAME_RATE))))

    def above(self, threshold: float) -> Estimate:
        """P(value > threshold)."""
        return self._probability(int(np.searchsorted(self.values, threshold, side="right")))

    def tail(self, level: float) -> tuple[Estimate, Estimate]:
        """The quantile, and the mean of the worst 1 − level of outcomes, splitting an atom where needed.

        The quantile's error is half the gap between the quantiles one standard error of probability to each side.
        """
        share = 1 - level
        worst_first = np.cumsum(self.weights[::-1])

        def position(tail_share: float) -> int:
            beyond = np.searchsorted(worst_first, tail_share * self.scenarios * (1 + 1e-9), side="right")
            return max(len(self.values) - 1 - int(beyond), 0)

        at = position(share)
        quantile = float(self.values[at])
        worse = slice(min(at + 1, len(self.values) - 1), None)
        typical_weight = self.squared_weights[worse].sum() / max(self.weights[worse].sum(), 1e-300)
        blur = math.sqrt(max(share * typical_weight - share**2, 0.0) / self.scenarios)
        gap = float(self.values[position(share - blur)] - self.values[position(share + blur)])
        excess = self._mean(self.values[at:] - quantile, at)
        return (
            Estimate(quantile, gap / 2 if self.scenarios > 1 else math.nan),
            Estimate(quantile + excess.value / share, excess.error / share),
        )

    def mode(self, width: float) -> float:
        """The lower edge of the likeliest bin."""
        bins = np.floor((self.values + SAME_RATE) / width).astype(np.int64)
        return round(float(bins[0] + np.bincount(bins - bins[0], self.weights).argmax()) * width, 12)

    def _probability(self, start: int) -> Estimate:
        return estimate_from_sums(self.weights[start:].sum(), self.squared_weights[start:].sum(), self.scenarios)

    def _mean(self, values: FloatArray, start: int) -> Estimate:
        squares = np.einsum("i,i,i", values, values, self.squared_weights[start:])
        return estimate_from_sums(np.einsum("i,i", values, self.weights[start:]), squares, self.scenarios)


BINS = 10_000


@final
@attrs.frozen(eq=False)
class Histogram:
    """Loss rates in bins of one basis point, with a bin of their own for no loss and for total loss.

    `sums` has, for each of `bins`, the total of the weights, of their squares, and of weight × loss rate.
    """

    bins: np.ndarray
    sums: FloatArray

    @staticmethod
    def empty() -> "Histogram":
        return Histogram(np.arange(BINS + 2), np.zeros((3, BINS + 2)))

    @staticmethod
    def of(rates: FloatArray, weights: FloatArray | None) -> "Histogram":
        """Only the bins in use, so that little travels back from a worker."""
        bins = np.where(rates > 0, (rates + SAME_RATE) * BINS + 1, 0).astype(np.int64)
        if weights is None:
            counts = np.bincount(bins)
            sums = np.array([counts, counts, np.bincount(bins, rates)], dtype=float)
        else:
            sums = np.array([np.bincount(bins, terms) for terms in (weights, weights**2, weights * rates)])
        used = np.flatnonzero(sums[0])
        return Histogram(used, sums[:, used])

    def add(self, other: "Histogram") -> None:
        """Add to a histogram that began as `empty`."""
        self.sums[:, other.bins] += other.sums

    def distribution(self, scenarios: int) -> Distribution:
        """Each bin as an atom at its own mean, which keeps the overall mean exact."""
        weights, squares, losses = self.sums[:, self.sums[0] > 0]
        return Distribution(losses / weights, weights, squares, scenarios)
