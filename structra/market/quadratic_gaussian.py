"""A default intensity that is the square of a Gaussian process."""

import math
from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from structra.arrays import FloatArray
from structra.errors import StructraError, show
from structra.market import ornstein_uhlenbeck as ou
from structra.market.collateral import COLLATERAL, Collateral
from structra.market.curves import CreditCurve, ScaledCurve
from structra.market.hull_white import check_span
from structra.market.riccati import squared_gaussian_hazard
from structra.market.spread_curve import SpreadCurve
from structra.validators import FINITE, Range

_OWNER = "QuadraticGaussianIntensity"
_SIGMA = Range(0, math.inf, "it must be a finite volatility, 0 or more, such as 0.1.", "[)")


@final
@attrs.frozen(kw_only=True)
class QuadraticGaussianIntensity(CreditCurve):
    """The intensity λ(t) = (y + α + βt)², with dy = (drift − κy) dt + σ dW from y = `y0`.

    As a loan's curve it gives the closed-form survival probability to any model; only `SecuredLoanModel` simulates
    its paths.

    Attributes:
        y0: The state y today.
        alpha: α, the level around which the intensity's square root moves.
        beta: β, the yearly trend in that level.
        kappa: κ, the speed at which y reverts.
        sigma: σ, the yearly volatility of y.
        drift: 0, but for a change of measure.
    """

    y0: float = attrs.field(validator=FINITE)
    alpha: float = attrs.field(validator=FINITE)
    beta: float = attrs.field(validator=FINITE)
    kappa: float = attrs.field(validator=ou.MEAN_REVERSION)
    sigma: float = attrs.field(validator=_SIGMA)
    drift: float = attrs.field(default=0.0, validator=FINITE)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return self.hazards(np.asarray(times, dtype=float))[0]

    def hazards(
        self, maturity: FloatArray, time: FloatArray | float = 0.0, state: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The cumulative hazard from `time` to `maturity`, and the forward hazard at `maturity`."""
        trend = self.alpha + self.beta * time
        root = trend + (self.y0 if state is None else state)
        pull = self.kappa * trend + self.beta + self.drift
        return squared_gaussian_hazard(self.kappa, self.sigma, maturity - time, root, pull, self.kappa * self.beta)

    def survival_from(self, time: ArrayLike, maturity: ArrayLike, state: ArrayLike) -> FloatArray:
        """The probability of surviving to `maturity`, for a name alive at `time` with y = `state`. They broadcast."""
        time, maturity = check_span(_OWNER, time, maturity)
        return np.exp(-self.hazards(maturity, time, FINITE.check_array(_OWNER, "state", state))[0])

    def collateral_correlation(
        self, collateral: Collateral, maturity: ArrayLike, *, time: ArrayLike = 0.0, state: ArrayLike | None = None
    ) -> FloatArray:
        """The correlation of λ with ln A at `maturity`, seen from `time` with y = `state`; by default, from today.

        It has the sign of the collateral's `correlation` while the mean of y + α + βt at `maturity` is above 0.
        It is 0 where either does not move.
        """
        COLLATERAL.check(_OWNER, "collateral", collateral)
        time, maturity = check_span(_OWNER, time, maturity)
        if state is None and time.any():
            raise StructraError(f"{_OWNER}: time is {show(time.tolist())} and state is None. Give y at that time.")
        span = maturity - time
        mean = self.root_mean(maturity, time, None if state is None else FINITE.check_array(_OWNER, "state", state))
        variance = self.sigma**2 * ou.decay(2 * self.kappa, span)
        covariance = 2 * mean * collateral.correlation * self.sigma * collateral.volatility * ou.decay(self.kappa, span)
        spread = np.sqrt((4 * mean**2 + 2 * variance) * variance * span) * collateral.volatility
        return covariance / np.where(spread > 0, spread, np.inf)

    def sign_change_probability(self, maturity: ArrayLike, *, time: ArrayLike) -> FloatArray:
        """The chance that `collateral_correlation` at `maturity`, seen from `time`, has lost the sign it has today.

        It is over all the paths of y, whether or not the name has defaulted by then.
        """
        time, maturity = check_span(_OWNER, time, maturity)
        spread = self.sigma * np.sqrt(ou.decay(2 * self.kappa, time)) * np.exp(-self.kappa * (maturity - time))
        with np.errstate(all="ignore"):
            return np.where(spread > 0, special.ndtr(-np.abs(self.root_mean(maturity)) / spread), 0.0)[()]

    def root_mean(
        self, maturity: FloatArray, time: FloatArray | float = 0.0, state: FloatArray | None = None
    ) -> FloatArray:
        """The mean of y + α + βt at `maturity`."""
        span = maturity - time
        y = (self.y0 if state is None else state) * np.exp(-self.kappa * span) + self.drift * ou.decay(self.kappa, span)
        return y + self.alpha + self.beta * maturity

    def multiplied(self, multiple: float) -> "QuadraticGaussianIntensity":
        """The intensity that is `multiple` times this one on every path."""
        names = ("y0", "alpha", "beta", "sigma", "drift")
        return attrs.evolve(self, **{name: math.sqrt(multiple) * getattr(self, name) for name in names})


def as_intensity(owner: str, curve: CreditCurve, maturity: float) -> tuple[QuadraticGaussianIntensity, float]:
    """The random intensity and the constant one that add up to a curve, which may have been scaled or spread.

    Scaling a random intensity does not quite scale its curve, so the multiple is the one that agrees at `maturity`.
    """
    if isinstance(curve, QuadraticGaussianIntensity):
        return curve, 0.0
    if isinstance(curve, SpreadCurve) and curve.spread >= 0:
        intensity, constant = as_intensity(owner, curve.curve, maturity)
        return intensity, constant + curve.spread
    if not isinstance(curve, ScaledCurve) or math.isinf(curve.scale):
        raise StructraError(
            f"{owner}: a loan's curve is {show(curve)}, which has no intensity to follow. Give it a {_OWNER}; "
            "one with sigma=0, y0=0, beta=0 and alpha=√h is the flat hazard h."
        )
    from scipy import optimize

    intensity, constant = as_intensity(owner, curve.curve, maturity)
    end = np.array(maturity)
    target = curve.scale * float(intensity.cumulative_hazard(end))
    if target == 0:
        return intensity.multiplied(0), curve.scale * constant

    def miss(log_multiple: float) -> float:
        return float(intensity.multiplied(curve.scale * math.exp(log_multiple)).cumulative_hazard(end)) - target

    # The cumulative hazard is concave in the multiple, and grows no slower than its square root.
    reach = 2 * abs(math.log(curve.scale)) + 1
    multiple = curve.scale * math.exp(optimize.brentq(miss, -reach, reach))
    return intensity.multiplied(multiple), curve.scale * constant
