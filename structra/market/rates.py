"""Discount curves, the interface of stochastic rates, and floating coupons."""

import abc
from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from structra.arrays import FloatArray
from structra.errors import StructraError, show
from structra.market.curves import floats, integrate_steps, sorted_points
from structra.market.swap_curve import swap_forwards
from structra.validators import COUPON, RATE, TIME, Range

_MULTIPLIER = Range(-100, 100, "it must be a number from -100 to 100: an inverse floater's is negative.")


class RateIndex(abc.ABC):
    """What a floating coupon follows."""

    @abc.abstractmethod
    def forward_rates(self, dates: FloatArray) -> FloatArray:
        """Today's simple forward rate between consecutive `dates`: (dates − 1,)."""


class ShortRateModel(RateIndex):
    """An index that moves at random, independently of defaults."""

    @abc.abstractmethod
    def sample_states(self, rng: np.random.Generator, times: FloatArray, size: int) -> FloatArray:
        """The model's state at rising `times`, the first of which is 0: (times, size)."""

    @abc.abstractmethod
    def fixings(self, dates: FloatArray, states: FloatArray) -> FloatArray:
        """The simple rate of each period, fixed at its start, from the states at `dates[:-1]`: (dates − 1, size)."""


@final
@attrs.frozen(repr=False)
class DiscountCurve(RateIndex):
    """Discount factors from continuous forward rates that are flat between `breaks`.

    Build one with `from_zero_rates` or `from_swap_rates`. Wherever one is wanted, a float means a flat continuous rate.

    Attributes:
        forwards: The forward rates, one more than the breaks. The last goes on for ever.
        breaks: The rising times, in years, at which the rate changes.
    """

    forwards: tuple[float, ...] = attrs.field(converter=floats)
    breaks: tuple[float, ...] = attrs.field(default=(), converter=floats)

    def __attrs_post_init__(self) -> None:
        RATE.check_array("DiscountCurve", "the forward rate", self.forwards)
        if len(self.forwards) != len(self.breaks) + 1 or not all(np.diff((0, *self.breaks)) > 0):
            raise StructraError(
                f"DiscountCurve: breaks is {show(self.breaks)} for {len(self.forwards)} forward rates; give rising "
                "times above 0, one fewer than the rates."
            )

    @staticmethod
    def from_zero_rates(rates: Mapping[float, float]) -> "DiscountCurve":
        """Through `rates`, `{years: continuous zero rate}`, with flat forwards between. The last goes on for ever."""
        times, zeros = sorted_points("DiscountCurve", "the zero rate", rates, RATE)
        return DiscountCurve(np.diff(times * zeros, prepend=0) / np.diff(times, prepend=0), times[:-1])

    @staticmethod
    def from_swap_rates(
        swap_rates: Mapping[float, float],
        *,
        trade_date: Any,
        frequency: int,
        day_count: str = "30/360 bond basis",
        deposit_rates: Mapping[float, float] | None = None,
    ) -> "DiscountCurve":
        """The ISDA standard model's curve through quoted deposit and swap rates.

        All start two business days after the trade, and dates move off weekends by modified following.

        Args:
            swap_rates: `{years: quoted rate}`.
            trade_date: Time 0. The curve's times are ACT/365F years from it.
            frequency: Payments a year on the swaps' fixed leg.
            day_count: Of that leg.
            deposit_rates: `{years: quoted rate}` for the short end. Deposits count ACT/360.
        """
        return DiscountCurve(*swap_forwards(swap_rates, deposit_rates, trade_date, frequency, day_count))

    def factor(self, times: ArrayLike) -> FloatArray:
        """Today's value of 1 paid at each time."""
        times = TIME.check_array("DiscountCurve", "times", times)
        return np.exp(-integrate_steps(np.array(self.forwards), np.array((0.0, *self.breaks)), times))

    def forward_rates(self, dates: FloatArray) -> FloatArray:
        factors = self.factor(dates)
        return (factors[:-1] / factors[1:] - 1) / np.diff(dates)

    def __repr__(self) -> str:
        if not self.breaks:
            return f"DiscountCurve(flat {self.forwards[0]:.4g})"
        return f"DiscountCurve({len(self.forwards)} forward rates, {self.forwards[0]:.4g} to {self.forwards[-1]:.4g})"


def as_discount_curve(owner: str, discount: float | DiscountCurve, field: str = "discount") -> DiscountCurve:
    """The curve that a `discount=` argument means."""
    return discount if isinstance(discount, DiscountCurve) else DiscountCurve([RATE.check(owner, field, discount)])


@final
@attrs.frozen
class FlatIndex(RateIndex):
    """An index that stays where it is, as a prospectus assumes.

    Attributes:
        rate: Its fixing for every period: a simple rate, as quoted.
    """

    rate: float = attrs.field(validator=RATE)

    def forward_rates(self, dates: FloatArray) -> FloatArray:
        return np.full(len(dates) - 1, float(self.rate))


def _as_index(index: float | RateIndex) -> RateIndex:
    return index if isinstance(index, RateIndex) else as_discount_curve("Floating", index, "index")


@final
@attrs.frozen(repr=False)
class Floating:
    """A coupon of multiplier × index + margin, fixed at the start of each period at the index's simple rate for it.

    Attributes:
        index: A `FlatIndex`; a `DiscountCurve`, whose forward rates it pays; or a `HullWhite` model, whose paths it
            pays under `simulate`. A bare number is a flat continuous rate, and so fixes a little higher than a
            `FlatIndex` at that number.
        margin: The yearly spread over the index.
        cap: The most that the whole coupon can be.
        floor: The least that the whole coupon can be. It is no floor on the index alone.
        multiplier: Negative for an inverse floater: 7% − 2 × index is `Floating(index, 0.07, multiplier=-2)`.
        first_rate: The whole coupon of the first period, where it is already set.
    """

    index: RateIndex = attrs.field(converter=_as_index)
    margin: float = attrs.field(default=0.0, validator=RATE)
    cap: float | None = attrs.field(default=None, kw_only=True, validator=attrs.validators.optional(COUPON))
    floor: float = attrs.field(default=0.0, kw_only=True, validator=COUPON)
    multiplier: float = attrs.field(default=1.0, kw_only=True, validator=_MULTIPLIER)
    first_rate: float | None = attrs.field(default=None, kw_only=True, validator=attrs.validators.optional(COUPON))

    def __attrs_post_init__(self) -> None:
        if self.cap is not None and self.cap < self.floor:
            raise StructraError(f"Floating: cap is {self.cap:g}, below the floor of {self.floor:g}. Raise the cap.")

    def rates(self, fixings: FloatArray) -> FloatArray:
        """The coupon at these values of the index, whose first axis is the periods."""
        rates = np.clip(
            (fixings if self.multiplier == 1 else self.multiplier * fixings) + self.margin, self.floor, self.cap
        )
        if self.first_rate is not None:
            rates[:1] = self.first_rate
        return rates

    def __repr__(self) -> str:
        rare = f", multiplier={self.multiplier!r}" * (self.multiplier != 1)
        rare += f", first_rate={self.first_rate!r}" * (self.first_rate is not None)
        return f"Floating(index={self.index!r}, margin={self.margin!r}, cap={self.cap!r}, floor={self.floor!r}{rare})"


def follows_paths(coupon: object) -> bool:
    """Whether a coupon floats on an index that moves at random."""
    return isinstance(coupon, Floating) and isinstance(coupon.index, ShortRateModel)


def forward_coupons(coupon: float | Floating, dates: FloatArray) -> FloatArray:
    """A coupon's yearly rate between consecutive `dates`, at today's forward rates: (dates − 1,)."""
    if isinstance(coupon, Floating):
        return coupon.rates(coupon.index.forward_rates(dates))
    return np.full(len(dates) - 1, float(coupon))
