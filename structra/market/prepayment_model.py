"""Prepayment that follows interest rates."""

import abc
import math
from collections.abc import Callable
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.errors import StructraError, show
from structra.market.curves import floats
from structra.market.hull_white import HullWhite
from structra.validators import FINITE, FRACTION, POSITIVE, RATE, SHARE, TERM, YEARS, Instance, Whole

RATES = Instance(HullWhite, "a HullWhite model, such as HullWhite(0.04, 0.05, 0.01)")
# Gaussian rates can fall to 0, where the coupon's ratio to the mortgage rate has no meaning.
_LOWEST_MORTGAGE_RATE = 0.001


@final
@attrs.frozen(eq=False)
class PrepaymentState:
    """What is known as a period opens. Its arrays have buckets of like loans in rows, and scenarios in columns.

    Attributes:
        time: The period's start, in years.
        coupon: (buckets, 1) the loans' coupon, before servicing.
        age: (buckets, 1) their age in years at the end of the month; for a longer period, of its middle month.
        factor: (buckets, scenarios) the share of today's balance that is left, defaults aside.
    """

    time: float
    coupon: FloatArray
    age: FloatArray
    factor: FloatArray
    _zero_rate: Callable[[float], FloatArray]

    def zero_rate(self, years: float) -> FloatArray:
        """(scenarios,) the continuous zero rate for that term."""
        return self._zero_rate(years)


class PrepaymentModel(abc.ABC):
    """A speed that depends on rates. Give a subclass the attribute `rates`, and write `smm`.

    `structra.testing.check_prepayment` checks one. A pool that has one cannot have floating loans, `advances` or
    `standard_formulas`.

    Attributes:
        rates: The `HullWhite` model whose paths it follows.
        buckets: A pool with more distinct coupons and ages than this is cut into this many buckets, each of which
            prepays as its mean loan does.
        steady_age: The age from which age no longer matters, so that buckets are not spent on it.
    """

    rates: HullWhite
    buckets: int = 16
    steady_age: float = math.inf

    @abc.abstractmethod
    def smm(self, state: PrepaymentState) -> FloatArray:
        """The share of its balance that each bucket prepays in a month: (buckets, scenarios), from 0 to 1."""


@final
@attrs.frozen(repr=False)
class Refinancing(PrepaymentModel):
    """Richard and Roll's model: CPR = refinancing × seasoning × burnout. The defaults are an illustration, not a fit.

    Attributes:
        rates: The `HullWhite` model whose paths it follows.
        curve: (a, b, c, d) in refinancing = a − b × arctan(c × (d − coupon ÷ mortgage rate)).
        mortgage_rate: (spread, x, y) in spread + x × the two-year zero rate + y × the ten-year, floored at 0.1%.
        seasoning: The years over which a new loan's speed rises from 0.
        burnout: The part of the speed that fades with the pool: the multiple is 1 − burnout × (1 − pool factor).
        pool_factor: For a seasoned pool, today's balance over its original one. Loans that the deal buys start from it
            too.
        buckets: The most buckets of like coupon and age to cut the pool into. Each prepays as its mean loan does.
    """

    rates: HullWhite = attrs.field(validator=RATES)
    curve: tuple[float, ...] = attrs.field(default=(0.2406, 0.1389, 5.952, 1.089), kw_only=True, converter=floats)
    mortgage_rate: tuple[float, ...] = attrs.field(default=(0.024, 0.2, 0.6), kw_only=True, converter=floats)
    seasoning: float = attrs.field(default=2.5, kw_only=True, validator=YEARS)
    burnout: float = attrs.field(default=0.7, kw_only=True, validator=FRACTION)
    pool_factor: float = attrs.field(default=1.0, kw_only=True, validator=SHARE)
    buckets: int = attrs.field(default=16, kw_only=True, validator=Whole(1, 1_000))

    def __attrs_post_init__(self) -> None:
        for field, count in (("curve", 4), ("mortgage_rate", 3)):
            if len(values := FINITE.check_array("Refinancing", field, getattr(self, field))) != count:
                raise StructraError(f"Refinancing: {field} is {show(values.tolist())}; give {count} numbers.")
        RATE.check("Refinancing", "the spread in mortgage_rate", self.mortgage_rate[0])
        POSITIVE.check("Refinancing", "the steepness in curve", self.curve[2])
        low, high = (self.curve[0] + sign * abs(self.curve[1]) * math.pi / 2 for sign in (-1, 1))
        if low < 0 or high > 1:
            raise StructraError(
                f"Refinancing: curve is {show(self.curve)}, which gives CPRs from {low:.3g} to {high:.3g}; they must "
                "lie from 0 to 1. Change its first two numbers."
            )

    @property
    def steady_age(self) -> float:  # type: ignore[override]
        return self.seasoning

    def smm(self, state: PrepaymentState) -> FloatArray:
        (level, reach, steepness, middle), (spread, short, long) = self.curve, self.mortgage_rate
        market = np.maximum(spread + short * state.zero_rate(2) + long * state.zero_rate(10), _LOWEST_MORTGAGE_RATE)
        cpr = level - reach * np.arctan(steepness * (middle - state.coupon / market))
        if self.seasoning:
            cpr *= np.minimum(state.age / self.seasoning, 1)
        cpr *= 1 - self.burnout + self.burnout * self.pool_factor * state.factor
        return -np.expm1(np.log1p(-cpr) / 12)

    def __repr__(self) -> str:
        rare = (field for field in attrs.fields(Refinancing)[1:] if getattr(self, field.name) != field.default)
        return (
            f"Refinancing({', '.join([repr(self.rates), *(f'{it.name}={getattr(self, it.name)!r}' for it in rare)])})"
        )


def check_model(owner: str, model: PrepaymentModel) -> None:
    name = type(model).__name__
    RATES.check(owner, f"the rates of {name}", getattr(model, "rates", None))
    Whole(1, 1_000).check(owner, f"the buckets of {name}", model.buckets)
    if model.steady_age != math.inf:
        YEARS.check(owner, f"the steady_age of {name}", model.steady_age)


def zero_rates(rates: HullWhite, times: FloatArray, states: FloatArray | None) -> Callable[[float], FloatArray]:
    """From a term, to its zero rate at each time: (times, scenarios). With no `states`, today's forward rates."""

    def at(years: float) -> FloatArray:
        ends = times + TERM.check("PrepaymentState", "the term of zero_rate", years)
        if states is None:
            return np.log(rates.discount.factor(times) / rates.discount.factor(ends))[:, None] / years
        return -np.log(rates.bond_price(times[:, None], ends[:, None], states)) / years

    return at


def checked_smm(model: PrepaymentModel, state: PrepaymentState) -> FloatArray:
    """`smm`, refused unless it is fractions that broadcast to (buckets, scenarios)."""
    smm = np.asarray(model.smm(state), dtype=float)
    fits = smm.ndim <= 2 and all(
        size in (1, full) for size, full in zip(smm.shape[::-1], state.factor.shape[::-1], strict=False)
    )
    if not fits or not (smm.min() >= 0 and smm.max() <= 1):
        fault = f"values from {smm.min():g} to {smm.max():g}" if fits else f"shape {smm.shape}"
        raise StructraError(
            f"{type(model).__name__}: smm returned {fault}; it must return fractions from 0 to 1, of shape "
            f"{state.factor.shape}. Run structra.testing.check_prepayment on it."
        )
    return smm
