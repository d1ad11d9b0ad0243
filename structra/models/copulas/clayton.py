"""The Clayton copula."""

import math
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.models.copula import LatentCopula
from structra.models.copulas.quadrature import gamma_log_quantile, normal_rule
from structra.validators import Range

_THETA = Range(0, math.inf, "it must be a finite number, 0 or more: Kendall's tau is theta / (theta + 2).", "[)")

# Below this the copula differs from independence by less than the rounding of its factor.
_INDEPENDENT = 1e-12


@final
@attrs.frozen
class ClaytonCopula(LatentCopula):
    """Given a gamma variable V of shape 1/θ, a borrower defaults with probability exp(−V (p^−θ − 1)).

    Here p is the default probability on its curve. Defaults cluster in bad states only. The factor is ln V, as V
    itself underflows at large θ.

    Attributes:
        theta: θ, which is 0 for independence and has no upper limit. Kendall's tau is θ / (θ + 2).
    """

    theta: float = attrs.field(validator=_THETA)

    def sample_factors(self, rng: np.random.Generator, size: int) -> FloatArray:
        if self.theta < _INDEPENDENT:
            return np.zeros((size, 1))
        # A gamma of shape a is one of shape a + 1 times U^(1/a).
        return np.log(rng.gamma(1 / self.theta + 1, size=(size, 1))) - self.theta * rng.standard_exponential((size, 1))

    def threshold(self, p: FloatArray) -> FloatArray:
        if self.theta < _INDEPENDENT:
            return self.noise_quantile(p)
        power = self.theta * np.log(p)
        return power - np.log(-np.expm1(power))

    def location_and_scale(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        return factors[:, 0], np.ones(len(factors))

    def noise_cdf(self, noise: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(-noise))

    def noise_quantile(self, levels: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return -np.log(-np.log(levels))

    def quadrature(self, size: int) -> tuple[FloatArray, FloatArray]:
        if self.theta < _INDEPENDENT:
            return np.zeros((1, 1)), np.ones(1)
        scores, weights = normal_rule(size)
        return gamma_log_quantile(1 / self.theta, scores)[:, None], weights
