"""The Hull–White short rate."""

from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from structra.arrays import FloatArray
from structra.errors import StructraError, show
from structra.market import ornstein_uhlenbeck as ou
from structra.market.rates import DiscountCurve, ShortRateModel, as_discount_curve
from structra.validators import FINITE, TIME, Range, Whole

NORMAL_VOLATILITY = Range(0, 0.2, "it must be an absolute yearly volatility below 0.2: write 100 bp as 0.01.", "[)")


def _as_curve(discount: float | DiscountCurve) -> DiscountCurve:
    return as_discount_curve("HullWhite", discount)


@final
@attrs.frozen
class HullWhite(ShortRateModel):
    """A random short rate: dr = (θ(t) − a r) dt + σ dW under the pricing measure, with θ fitted to today's curve.

    Its state is the rate less its mean under that measure. Paths have no time-step error, and are independent of
    defaults. Rates may be negative. The deals of one run may follow only one such model.

    Attributes:
        discount: Today's `DiscountCurve`, or a flat continuous rate.
        mean_reversion: The yearly speed a.
        volatility: The absolute yearly volatility σ: 100 bp is 0.01.
    """

    discount: DiscountCurve = attrs.field(converter=_as_curve)
    mean_reversion: float = attrs.field(validator=ou.MEAN_REVERSION)
    volatility: float = attrs.field(validator=NORMAL_VOLATILITY)

    def forward_rates(self, dates: FloatArray) -> FloatArray:
        return self.discount.forward_rates(dates)

    def bond_price(self, time: ArrayLike, maturity: ArrayLike, state: ArrayLike = 0.0) -> FloatArray:
        """The value at `time`, in this `state`, of 1 paid at `maturity`. The arguments broadcast."""
        time, maturity = check_span("HullWhite", time, maturity)
        speed, state = self.mean_reversion, FINITE.check_array("HullWhite", "state", state)
        convexity = np.exp(self.volatility**2 * ou.log_bond_shift(speed, time, maturity))
        forward = self.discount.factor(maturity) / self.discount.factor(time)
        return forward * convexity * np.exp(-ou.decay(speed, maturity - time) * state)

    def sample_paths(
        self, rng: np.random.Generator, times: ArrayLike, size: int, *, market_price_of_risk: float = 0.0
    ) -> tuple[FloatArray, FloatArray]:
        """Draw the state, and the discount factor exp(−∫r). Each has the shape (times, size).

        Args:
            rng: The source of random numbers.
            times: In years, rising from 0.
            size: The number of paths.
            market_price_of_risk: A value λ gives real-world paths, whose drift is higher by λσ.
        """
        times = TIME.check_array("HullWhite", "times", times)
        if times.ndim != 1 or not times.size or times[0] != 0 or not (np.diff(times) > 0).all():
            raise StructraError(f"HullWhite: times is {show(times.tolist())}; give times that rise from 0.")
        shape = (len(times) - 1, 2, Whole(1).check("HullWhite", "size", size))
        drift = FINITE.check("HullWhite", "market_price_of_risk", market_price_of_risk)
        speed, sigma, column = self.mean_reversion, self.volatility, times[:, None]
        state, integral = ou.paths(speed, times, rng.standard_normal(shape) if sigma else np.zeros(shape))
        integral += drift * ou.decay_integral(speed, column) + sigma / 2 * ou.integral_variance(speed, column)
        state += drift * ou.decay(speed, column)
        return sigma * state, self.discount.factor(column) * np.exp(-sigma * integral)

    def sample_states(self, rng: np.random.Generator, times: FloatArray, size: int) -> FloatArray:
        return self.sample_paths(rng, times, size)[0]

    def fixings(self, dates: FloatArray, states: FloatArray) -> FloatArray:
        prices = self.bond_price(dates[:-1, None], dates[1:, None], states)
        return (1 / prices - 1) / np.diff(dates)[:, None]


def check_span(owner: str, time: ArrayLike, maturity: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Two arrays of times, refused if a maturity comes before its time."""
    time, maturity = TIME.check_array(owner, "time", time), TIME.check_array(owner, "maturity", maturity)
    if (maturity < time).any():
        raise StructraError(
            f"{owner}: maturity is {show(maturity.tolist())}, before the time {show(time.tolist())}. "
            "Count both in years from today."
        )
    return time, maturity
