"""Vasicek's distribution of a large pool's default rate, and the firm-value model beneath it."""

import math
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from structra.arrays import FloatArray
from structra.errors import StructraError, show, warn
from structra.pricing.large_pool.vasicek_fit import fit_history
from structra.validators import FRACTION, LEVEL, POSITIVE, RATE, TERM, Range, Whole

NUMBER = Range(-math.inf, math.inf, "it must be a number.")
_VOLATILITY = Range(0, 5, "it must be a yearly volatility from 0 to 5: write 20% as 0.2.")


def firm_value_default_probability(
    *, assets: ArrayLike, debt: ArrayLike, drift: ArrayLike, volatility: ArrayLike, maturity: ArrayLike
) -> FloatArray:
    """The probability that assets in geometric Brownian motion are worth less than `debt` at `maturity`.

    It is Φ([ln(debt / assets) − drift·T + volatility²·T / 2] / (volatility·√T)). Arrays broadcast.

    Args:
        assets: The firm's value today.
        debt: What it owes at `maturity`, in the same currency.
        drift: The assets' expected yearly growth, continuously compounded.
        volatility: Their yearly volatility.
        maturity: T, in years.
    """
    owner = "firm_value_default_probability"
    checked = (
        POSITIVE.check_array(owner, "assets", assets),
        POSITIVE.check_array(owner, "debt", debt),
        RATE.check_array(owner, "drift", drift),
        _VOLATILITY.check_array(owner, "volatility", volatility),
        TERM.check_array(owner, "maturity", maturity),
    )
    try:
        value, barrier, mu, sigma, term = np.broadcast_arrays(*checked)
    except ValueError:
        shapes = [array.shape for array in checked]
        raise StructraError(f"{owner}: the arguments have shapes {shapes}. Give one value for each firm.") from None
    gap = np.log(barrier / value) - (mu - sigma**2 / 2) * term
    return np.where(sigma > 0, special.ndtr(gap / np.where(sigma > 0, sigma * np.sqrt(term), 1)), gap > 0)[()]


def draw_terms(owner: str, size: Any, random_state: Any) -> tuple[tuple[int, ...], np.random.Generator]:
    """The shape and the generator that scipy's arguments mean. A legacy `RandomState` serves too."""
    lengths = () if size is None else size if np.iterable(size) else (size,)
    shape = tuple(Whole(0).check(owner, "size", length) for length in lengths)
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(1 << 31, size=4)
    try:
        return shape, np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise StructraError(
            f"{owner}: random_state is {show(random_state)}; give a seed of 0 or more, or a NumPy generator."
        ) from None


def _normal_covariance(h: float, k: float, correlation: float) -> float:
    """Φ₂(h, k; correlation) − Φ(h)Φ(k) by Plackett's integral, which subtracts nothing and so holds in the tails."""
    from scipy import integrate

    def density(angle: float) -> float:
        return math.exp(-(((h - k) / math.cos(angle)) ** 2) / 2 - h * k / (1 + math.sin(angle)))

    return integrate.quad(density, 0, math.asin(correlation), epsabs=0, epsrel=1e-11, limit=200)[0] / (2 * math.pi)


@final
@attrs.frozen
class Vasicek:
    """The share of an infinitely large pool that defaults under the Gaussian copula, as a frozen scipy distribution.

    P(L ≤ x) = Φ((√(1 − ρ) Φ⁻¹(x) − Φ⁻¹(p)) / √ρ). Multiply L by 1 − recovery for the loss. At a correlation of 0, L is
    always p; at 1, it is 0 or 1. The density is infinite at those points, and 0 elsewhere.

    Attributes:
        default_probability: p, each borrower's, over the period in question.
        correlation: The asset correlation ρ, from 0 to 1.
    """

    default_probability: float = attrs.field(validator=FRACTION)
    correlation: float = attrs.field(validator=FRACTION)

    @staticmethod
    def fit(default_rates: ArrayLike, *, counts: ArrayLike | None = None) -> "Vasicek":
        """The maximum-likelihood fit to the default rates of independent periods.

        Args:
            default_rates: The share of the loans that defaulted in each period.
            counts: The number of loans at the start of each period, or of all, to take defaults as binomial. That
                allows periods without a default, and keeps a small pool's noise from passing for correlation.
        """
        return Vasicek(*fit_history(default_rates, counts))

    def cdf(self, x: ArrayLike) -> FloatArray:
        """P(L ≤ x)."""
        return special.ndtr(self._score(x))

    def sf(self, x: ArrayLike) -> FloatArray:
        """P(L > x), to full precision however small."""
        return special.ndtr(-self._score(x))

    def logcdf(self, x: ArrayLike) -> FloatArray:
        """ln P(L ≤ x)."""
        return special.log_ndtr(self._score(x))

    def logsf(self, x: ArrayLike) -> FloatArray:
        """ln P(L > x)."""
        return special.log_ndtr(-self._score(x))

    def pdf(self, x: ArrayLike) -> FloatArray:
        """The density at the default rate `x`."""
        with np.errstate(over="ignore"):
            return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> FloatArray:
        """The logarithm of the density at the default rate `x`."""
        x, rho, c = NUMBER.check_array("Vasicek", "x", x), self.correlation, self._threshold
        if self._is_constant or rho == 1:
            return np.where(np.isin(x, self.support()), np.inf, -np.inf)[()]
        inside = (x > 0) & (x < 1)
        u = special.ndtri(np.where(inside, x, 0.5))
        scale = math.log((1 - rho) / rho) / 2
        result = np.where(inside, scale + (u**2 - (math.sqrt(1 - rho) * u - c) ** 2 / rho) / 2, -np.inf)
        for end, sign in ((0, -1), (1, 1)):
            growth = (2 * rho - 1) or sign * c
            result[x == end] = math.copysign(math.inf, growth) if growth else scale
        return result[()]

    def ppf(self, q: ArrayLike) -> FloatArray:
        """The quantile, or value at risk: Φ((Φ⁻¹(p) + √ρ Φ⁻¹(q)) / √(1 − ρ))."""
        return self._rate(special.ndtri(FRACTION.check_array("Vasicek", "q", q)))

    def isf(self, q: ArrayLike) -> FloatArray:
        """The default rate that is exceeded with probability `q`, which may be too small for `ppf(1 - q)`."""
        return self._rate(-special.ndtri(FRACTION.check_array("Vasicek", "q", q)))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> FloatArray:
        """Random default rates, in the shape `size`. `random_state` is a seed or a NumPy generator."""
        shape, rng = draw_terms("Vasicek", size, random_state)
        return self._rate(rng.standard_normal(shape))

    def mean(self) -> float:
        """The mean, which is the default probability."""
        return float(self.default_probability)

    def var(self) -> float:
        """The variance, Φ₂(c, c; ρ) − p² with c = Φ⁻¹(p)."""
        return 0.0 if self._is_constant else _normal_covariance(self._threshold, self._threshold, self.correlation)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def median(self) -> float:
        """The default rate that is exceeded half of the time."""
        return float(self.ppf(0.5))

    def mode(self) -> float:
        """The peak of the density. From a correlation of ½ it has none inside, and this is the end it leans to."""
        rho = self.correlation
        if self._is_constant:
            return self.mean()
        if rho < 0.5:
            return float(special.ndtr(self._threshold * math.sqrt(1 - rho) / (1 - 2 * rho)))
        return float(self.default_probability > 0.5)

    def support(self) -> tuple[float, float]:
        """The least and the greatest default rate that can occur."""
        return (self.mean(), self.mean()) if self._is_constant else (0.0, 1.0)

    def interval(self, confidence: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The range that holds the probability `confidence` and leaves equal tails."""
        tail = (1 - FRACTION.check_array("Vasicek", "confidence", confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def es(self, level: float) -> float:
        """Expected shortfall: the mean of the worst (1 − level) of outcomes."""
        tail, p = 1 - LEVEL.check("Vasicek", "level", level), self.mean()
        if self._is_constant or self.correlation == 1:
            return p if self._is_constant else min(p / tail, 1.0)
        excess = _normal_covariance(self._threshold, -special.ndtri(level), math.sqrt(self.correlation))
        return min(p + excess / tail, 1.0)

    def granularity_adjustment(self, level: float, *, loans: int | ArrayLike) -> float:
        """What to add to `ppf(level)` for a finite pool: the term of first order in 1 / loans.

        Args:
            level: The quantile's probability, such as 0.999.
            loans: The number of equal loans, or their balances.
        """
        owner, rho = "Vasicek.granularity_adjustment", self.correlation
        z = special.ndtri(LEVEL.check(owner, "level", level))
        if np.ndim(loans):
            balances = POSITIVE.check_array(owner, "loans", loans)
            Whole(1).check(owner, "the number of balances in loans", balances.size)
            concentration = float(np.sum((balances / balances.sum()) ** 2))
        else:
            concentration = 1 / Whole(1).check(owner, "loans", loans)
        if rho == 1 or self.default_probability in (0, 1):
            return 0.0
        if rho == 0:
            raise StructraError(
                f"{owner}: correlation is 0, where the expansion diverges. Use the binomial distribution instead."
            )
        u = (self._threshold + math.sqrt(rho) * z) / math.sqrt(1 - rho)
        rate = special.ndtr(u)
        variance_by_density = special.ndtr(abs(u)) * math.sqrt(math.pi / 2) * special.erfcx(abs(u) / math.sqrt(2))
        adjustment = concentration / 2 * (variance_by_density * (z * math.sqrt(1 / rho - 1) - u) + 2 * rate - 1)
        if abs(adjustment) > min(rate, 1 - rate):
            warn(
                f"{owner}: the adjustment of {adjustment:.3g} is too large beside the quantile of {rate:.3g} for a "
                "first-order term to hold. Use loss_distribution, which is exact."
            )
        return float(adjustment)

    @property
    def _threshold(self) -> float:
        return float(special.ndtri(self.default_probability))

    @property
    def _is_constant(self) -> bool:
        return self.correlation == 0 or self.default_probability in (0, 1)

    def _score(self, x: ArrayLike) -> FloatArray:
        """Φ⁻¹ of P(L ≤ x)."""
        x, rho = NUMBER.check_array("Vasicek", "x", x), self.correlation
        if self._is_constant:
            return np.where(x < self.default_probability, -np.inf, np.inf)
        if rho == 1:
            return np.select([x < 0, x < 1], [-np.inf, -self._threshold], np.inf)
        return (math.sqrt(1 - rho) * special.ndtri(np.clip(x, 0, 1)) - self._threshold) / math.sqrt(rho)

    def _rate(self, score: FloatArray) -> FloatArray:
        """The inverse of `_score`."""
        rho = self.correlation
        if self._is_constant:
            return np.full(np.shape(score), self.mean())[()]
        if rho == 1:
            return np.where(score > -self._threshold, 1.0, 0.0)[()]
        return special.ndtr((self._threshold + math.sqrt(rho) * score) / math.sqrt(1 - rho))
