"""The two copulas with Student t variables."""

import math
from typing import final

import attrs
import numpy as np
from scipy import special

from structra.arrays import FloatArray
from structra.models.copula import LatentCopula
from structra.models.copulas.quadrature import REACH, gamma_log_quantile, normal_rule, step_rule
from structra.models.copulas.t_variables import ScaledT, quantile_of_sum
from structra.validators import FRACTION, Range

_DF = Range(1, math.inf, "it must be 1 or more degrees of freedom; math.inf gives a normal.")
_DF_WITH_VARIANCE = Range(
    2, math.inf, "it must be above 2, or the variable has no variance to scale to 1; math.inf gives a normal.", "(]"
)
# Two normal scores lie further than this from the origin with a probability of 1e-15.
_USUAL_REACH = 8.3
_RARE = 1e-4
_TYPICAL_THRESHOLD = 2.0


@final
@attrs.frozen
class StudentTCopula(LatentCopula):
    """X = (√ρ Y + √(1 − ρ) Z) / √(W/ν), with one normal Y and one chi-square W of `df` = ν for all borrowers.

    A small W makes everyone's X extreme, so defaults cluster even at a correlation of 0. The factors are Y and W/ν.

    Attributes:
        correlation: The asset correlation ρ, from 0 to 1.
        df: The degrees of freedom ν, 1 or more. Fewer give heavier tails, and `math.inf` gives the Gaussian copula.
    """

    correlation: float = attrs.field(validator=FRACTION)
    df: float = attrs.field(validator=_DF)

    def sample_factors(self, rng: np.random.Generator, size: int) -> FloatArray:
        normal = rng.standard_normal(size)
        mixing = np.ones(size) if self.df == math.inf else rng.chisquare(self.df, size) / self.df
        return np.column_stack([normal, np.maximum(mixing, np.finfo(float).tiny)])

    def threshold(self, p: FloatArray) -> FloatArray:
        return ScaledT(self.df).quantile(p)

    def location_and_scale(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        stretch = factors[:, 1] ** -0.5
        return math.sqrt(self.correlation) * factors[:, 0] * stretch, math.sqrt(1 - self.correlation) * stretch

    def noise_cdf(self, noise: FloatArray) -> FloatArray:
        return special.ndtr(noise)

    def noise_quantile(self, levels: FloatArray) -> FloatArray:
        return special.ndtri(levels)

    def quadrature(self, size: int) -> tuple[FloatArray, FloatArray]:
        return self._grid(size, rare=False)

    def quadrature_for(self, p: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
        if self.correlation < 1:
            return self._grid(size, rare=p.max(initial=0) < _RARE)
        # Only Y / √(W/ν) matters, and it is a t.
        scores, weights = step_rule(p, size, flat=True)
        return np.column_stack([ScaledT(self.df).at_scores(scores), np.ones(len(scores))]), weights

    @property
    def normal_factor(self) -> int:
        return 0

    def _grid(self, size: int, *, rare: bool) -> tuple[FloatArray, FloatArray]:
        """Nodes in a disc of normal scores. Defaults that are `rare` come from far out, and mostly from a small W."""
        # Integrating finely over the factor that moves defaults more leaves a smooth function of the other.
        # That one has about 4√size nodes, 23 at a size of 32, in doublings, so that each grid holds the one before.
        coarse = min(size, math.ceil(23 * 2 ** math.ceil(math.log2(size / 32) / 2)))
        normal_leads = self.correlation > _TYPICAL_THRESHOLD**2 / (2 * self.df) * (16 if rare else 1)
        normal, normal_weights = scores, mixing_weights = np.zeros(1), np.ones(1)
        mixing = np.ones(1)
        if self.correlation > 0:
            normal, normal_weights = normal_rule(size if normal_leads else coarse)
        if self.df < math.inf:
            scores, mixing_weights = normal_rule(coarse if normal_leads else size)
            mixing = np.exp(gamma_log_quantile(self.df / 2, scores)) / (self.df / 2)
        rows, columns = np.nonzero(np.hypot(scores[:, None], normal) <= (REACH if rare else _USUAL_REACH))
        weights = mixing_weights[rows] * normal_weights[columns]
        return np.column_stack([normal[columns], mixing[rows]]), weights / weights.sum()


@final
@attrs.frozen
class DoubleTCopula(LatentCopula):
    """X = √ρ M + √(1 − ρ) Z, where the common M and each borrower's Z are t variables scaled to a variance of 1.

    X is not a t. Its quantiles come from a table, built on first use, that keeps each default probability down to
    1e-30 within a relative 1e-7. The factor is M.

    Attributes:
        correlation: The asset correlation ρ, from 0 to 1.
        factor_df: The degrees of freedom of M, above 2. `math.inf` makes it normal, which a `FactorShift` needs.
        noise_df: The degrees of freedom of Z, above 2. `math.inf` makes it normal.
    """

    correlation: float = attrs.field(validator=FRACTION)
    factor_df: float = attrs.field(validator=_DF_WITH_VARIANCE)
    noise_df: float = attrs.field(validator=_DF_WITH_VARIANCE)

    def sample_factors(self, rng: np.random.Generator, size: int) -> FloatArray:
        return self._factor.sample(rng, (size, 1))

    def threshold(self, p: FloatArray) -> FloatArray:
        if self.correlation == 1:
            return self._factor.quantile(p)
        if self.correlation == 0 or self.factor_df == self.noise_df == math.inf:
            return self._noise.quantile(p)
        common = ScaledT.with_variance(self.factor_df, self.correlation)
        return quantile_of_sum(common, ScaledT.with_variance(self.noise_df, 1 - self.correlation))(p)

    def location_and_scale(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        return math.sqrt(self.correlation) * factors[:, 0], np.full(len(factors), math.sqrt(1 - self.correlation))

    def noise_cdf(self, noise: FloatArray) -> FloatArray:
        return self._noise.cdf(noise)

    def noise_quantile(self, levels: FloatArray) -> FloatArray:
        return self._noise.quantile(levels)

    def quadrature(self, size: int) -> tuple[FloatArray, FloatArray]:
        scores, weights = normal_rule(size) if self.correlation else (np.zeros(1), np.ones(1))
        return self._factor.at_scores(scores)[:, None], weights

    def quadrature_for(self, p: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
        if self.correlation < 1:
            return self.quadrature(size)
        scores, weights = step_rule(p, size, flat=True)
        return self._factor.at_scores(scores)[:, None], weights

    @property
    def normal_factor(self) -> int | None:
        return 0 if self.factor_df == math.inf else None

    @property
    def _factor(self) -> ScaledT:
        return ScaledT.with_variance(self.factor_df, 1.0)

    @property
    def _noise(self) -> ScaledT:
        return ScaledT.with_variance(self.noise_df, 1.0)
