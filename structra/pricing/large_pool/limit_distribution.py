"""The default rate of an infinitely large pool, under any copula."""

import functools
import math
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from structra.arrays import FloatArray
from structra.errors import StructraError
from structra.models.copula import COPULA, CopulaModel, conditional, draw_factors
from structra.pricing.large_pool.rate_laws import Atoms, RateLaw, rate_law
from structra.pricing.large_pool.vasicek import NUMBER, draw_terms
from structra.validators import FRACTION, LEVEL, Whole

_STEP = 1e-5


@final
@attrs.frozen
class LargePool:
    """The share that defaults of infinitely many borrowers with one default probability. It is used like `Vasicek`.

    It is computed without simulation for the built-in copulas of one factor, for the Student t, and for a copula
    whose only factor is its `normal_factor` or whose `quadrature` lists its states. For any other it is the
    distribution of `scenarios` draws of the factors, and `cdf_error` gives the standard error.

    Attributes:
        model: Any copula.
        default_probability: Each borrower's, over the period in question.
        scenarios: How many factors to draw, where they must be sampled.
        seed: For those draws.
    """

    model: CopulaModel = attrs.field(validator=COPULA)
    default_probability: float = attrs.field(kw_only=True, validator=FRACTION)
    scenarios: int = attrs.field(default=1_000_000, kw_only=True, validator=Whole(2, 10**8), repr=False)
    seed: int = attrs.field(default=0, kw_only=True, validator=Whole(0), repr=False)

    def cdf(self, x: ArrayLike) -> FloatArray:
        """P(L ≤ x)."""
        return self._tails(x)[0]

    def sf(self, x: ArrayLike) -> FloatArray:
        """P(L > x)."""
        return self._tails(x)[1]

    def cdf_error(self, x: ArrayLike) -> FloatArray:
        """The standard error of `cdf(x)` and of `sf(x)`: 0 unless the factors are sampled."""
        below, above = self._tails(x)
        return np.sqrt(np.maximum(below * above, 1 / self.scenarios) / self.scenarios) * self._is_sampled

    def pdf(self, x: ArrayLike) -> FloatArray:
        """The density at `x` strictly between 0 and 1, as the slope of `cdf`. Discrete and sampled laws have none."""
        if isinstance(self._law, Atoms):
            raise StructraError(
                f"LargePool: under {type(self.model).__name__} the default rate is held as separate points, which "
                "have no density. Use differences of cdf."
            )
        x = LEVEL.check_array("LargePool", "x", x)
        step = _STEP * np.minimum(x, 1 - x)
        (below, above), (next_below, next_above) = self._tails(x - step), self._tails(x + step)
        return np.where(below < 0.5, next_below - below, above - next_above)[()] / (2 * step)

    def ppf(self, q: ArrayLike) -> FloatArray:
        """The quantile at the probability `q`, or value at risk."""
        levels = FRACTION.check_array("LargePool", "q", q)
        return self._law.quantile(levels.ravel()).reshape(levels.shape)[()]

    def es(self, level: float) -> float:
        """Expected shortfall: the mean of the worst (1 − level) of outcomes."""
        quantile, (rates, weights) = self.ppf(LEVEL.check("LargePool", "level", level)), self._law.nodes()
        return float(quantile + weights @ np.maximum(rates - quantile, 0) / (1 - level))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> FloatArray:
        """Random default rates, in the shape `size`. `random_state` is a seed or a NumPy generator."""
        shape, rng = draw_terms("LargePool", size, random_state)
        factors = draw_factors(self.model, rng, math.prod(shape))
        return conditional(self.model, np.array([float(self.default_probability)]), factors).reshape(shape)[()]

    def mean(self) -> float:
        """The default probability, less what the cap of an `ImpliedCopula` takes."""
        if isinstance(self._law, Atoms) and not self._is_sampled:
            return float(np.dot(*self._law.nodes()))
        return float(self.default_probability)

    def var(self) -> float:
        """The variance."""
        rates, weights = self._law.nodes()
        return float(weights @ (rates - self.mean()) ** 2)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @functools.cached_property
    def _law(self) -> RateLaw:
        return rate_law(self.model, float(self.default_probability), self.scenarios, self.seed)

    @property
    def _is_sampled(self) -> bool:
        return isinstance(self._law, Atoms) and self._law.sampled

    def _tails(self, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        x = NUMBER.check_array("LargePool", "x", x)
        inside = (x >= 0) & (x < 1)
        below, above = np.where(x < 0, 0.0, 1.0), np.where(x < 0, 1.0, 0.0)
        below[inside], above[inside] = self._law.tails(x[inside])
        return below[()], above[()]
