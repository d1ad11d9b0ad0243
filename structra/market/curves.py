"""Credit curves: one name's default probability through time."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from structra.arrays import FloatArray
from structra.errors import StructraError, show, suggest
from structra.market.notches import find_rating
from structra.market.rating_tables import MOODYS
from structra.validators import COUPON, FRACTION, HAZARD, NAME, NON_NEGATIVE, TERM, TIME, Instance, Range

if TYPE_CHECKING:
    from structra.market.ratings import RatingScale


_PARTIAL_RECOVERY = Range(0, 1, "it must be a fraction from 0 to below 1: write 40% as 0.4.", "[)")


# A cumulative hazard that no exponential variate reaches: it stands for certain default, and keeps sums finite.
CERTAIN = 1e4


def hazard_of(probability: ArrayLike) -> FloatArray:
    """−ln(1 − p), which is infinite at p = 1."""
    with np.errstate(divide="ignore"):
        return -np.log1p(-np.asarray(probability, dtype=float))


def probability_of(cumulative_hazard: ArrayLike) -> FloatArray:
    """1 − exp(−H)."""
    return -np.expm1(-np.asarray(cumulative_hazard, dtype=float))


def scale_hazard(scale: ArrayLike, hazard: ArrayLike) -> FloatArray:
    """The product, with 0 × ∞ = 0: no time, or no risk, means no default."""
    scale, hazard = np.asarray(scale, dtype=float), np.asarray(hazard, dtype=float)
    with np.errstate(invalid="ignore"):
        return np.where((scale == 0) | (hazard == 0), 0.0, scale * hazard)


def floats(values: ArrayLike) -> tuple[float, ...]:
    """A hashable copy of a sequence of numbers, for a frozen class's field."""
    try:
        return tuple(np.asarray(values, dtype=float).ravel().tolist())
    except (TypeError, ValueError):
        raise StructraError(f"Expected a list of numbers and got {show(values)}. Convert it first.") from None


def sorted_points(owner: str, field: str, points: Mapping[float, float], rule: Range) -> tuple[FloatArray, FloatArray]:
    """The times and values of `{years: value}`, checked and in order of time."""
    if not hasattr(points, "items") or len(points) == 0:
        raise StructraError(
            f"{owner}: {field} is {show(points)}; give a mapping from years to values, like {{5: 0.01}}."
        )
    pairs = sorted(
        (TERM.check(owner, f"a time in {field}", time), rule.check(owner, f"{field} at {time} years", value))
        for time, value in points.items()
    )
    times, values = np.array(pairs).T
    return times, values


class CreditCurve(abc.ABC):
    """One name's cumulative default probability F(t), with t in years from today.

    Build one with a `from_` method, or subclass it and write `cumulative_hazard`, which
    `structra.testing.check_curve` checks.
    """

    @abc.abstractmethod
    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        """−ln(1 − F(t)) for `times` of any shape, in that shape: 0 today, never falling, inf once default is sure."""

    def default_probability(self, times: ArrayLike) -> FloatArray:
        """F(t): the probability of default by each time."""
        return probability_of(self.cumulative_hazard(TIME.check_array(type(self).__name__, "times", times)))

    def survival(self, times: ArrayLike) -> FloatArray:
        """1 − F(t)."""
        return np.exp(-self.cumulative_hazard(TIME.check_array(type(self).__name__, "times", times)))

    def at_age(self, age: float) -> "CreditCurve":
        """The curve from today of a loan that is `age` years old. Only curves by loan age (SDA, CDR, MDR) change.

        A subclass that overrides it is aged once for each loan, whatever it returns.
        """
        return self

    @property
    def follows_age(self) -> bool:
        """Whether `at_age` may change it."""
        return type(self).at_age is not CreditCurve.at_age

    @staticmethod
    def from_hazard(hazard: float | Mapping[float, float]) -> "CreditCurve":
        """A flat hazard, or `{end: hazard}` for one that is flat up to each end. The last hazard goes on for ever."""
        if hasattr(hazard, "items"):
            ends, hazards = sorted_points("CreditCurve", "hazard", hazard, HAZARD)  # type: ignore[arg-type]
            return HazardCurve(hazards, ends[:-1])
        return HazardCurve([HAZARD.check("CreditCurve", "hazard", hazard)])

    @staticmethod
    def from_annual_default_rate(rate: float) -> "CreditCurve":
        """F(t) = 1 − (1 − rate)^t."""
        return HazardCurve(hazard_of([FRACTION.check("CreditCurve", "annual_default_rate", rate)]))

    @staticmethod
    def from_cumulative(probabilities: Mapping[float, float]) -> "CreditCurve":
        """Through `{years: F}`, with a flat hazard between the points. The last hazard goes on for ever."""
        times, values = sorted_points("CreditCurve", "the cumulative default probability", probabilities, FRACTION)
        if (falls := np.flatnonzero(np.diff(values) < 0)).size:
            i = falls[0]
            raise StructraError(
                f"CreditCurve: the cumulative default probability falls from {values[i]:g} at {times[i]:g} years to "
                f"{values[i + 1]:g} at {times[i + 1]:g} years; it must not fall. Give totals, not yearly rates."
            )
        with np.errstate(invalid="ignore"):
            hazards = np.diff(hazard_of(values), prepend=0) / np.diff(times, prepend=0)
        return HazardCurve(np.where(values == 1, np.inf, hazards), times[:-1])

    @staticmethod
    def from_rating(rating: str, rating_scale: "RatingScale | None" = None) -> "CreditCurve":
        """The curve of a rating on `rating_scale`, by default `RatingScale.moodys()`."""
        curves: Any = MOODYS if rating_scale is None else getattr(rating_scale, "curves", rating_scale)
        return curve_of_rating(curves_by_rating(curves), rating)

    @staticmethod
    def from_bond_spread(spread: float, *, recovery: float) -> "CreditCurve":
        """F(t) = (1 − e^(−spread·t)) / (1 − recovery), up to 1: zero-coupon bonds with recovery paid at maturity."""
        return BondSpreadCurve(spread, recovery)

    @staticmethod
    def from_cdr(cdr: float | Sequence[float]) -> "CreditCurve":
        """A yearly default rate for each month of a loan's age, from month 1. The last goes on for ever."""
        return AgeCurve(hazard_of(FRACTION.check_array("CreditCurve", "cdr", cdr)))

    @staticmethod
    def from_mdr(mdr: float | Sequence[float]) -> "CreditCurve":
        """A monthly default rate for each month of a loan's age, from month 1. The last goes on for ever."""
        return AgeCurve(12 * hazard_of(FRACTION.check_array("CreditCurve", "mdr", mdr)))

    @staticmethod
    def from_sda(speed: float) -> "CreditCurve":
        """The Standard Default Assumption by loan age; `speed` is in percent, as quoted: 100 is the standard.

        The standard's CDR rises to 0.6% at month 30, holds to month 60, and falls to 0.03% at month 120.
        """
        speed = check_speed("CreditCurve", "SDA", speed, peak=0.006)
        return CreditCurve.from_cdr(
            (speed / 100 * np.interp(np.arange(1, 121), [0, 30, 60, 120], [0, 0.006, 0.006, 0.0003])).tolist()
        )


def curves_by_rating(curves: Mapping[str, Any]) -> dict[str, CreditCurve]:
    """A checked copy of `{rating: curve}`; a curve may be given as `{years: cumulative default probability}`."""
    if not isinstance(curves, Mapping) or not curves:
        raise StructraError(f'RatingScale: curves is {show(curves)}; give a mapping like {{"A": curve, "B": curve}}.')
    return {
        NAME.check("RatingScale", "a rating", rating): CreditCurve.from_cumulative(curve)
        if isinstance(curve, Mapping)
        else CURVE.check("RatingScale", f'the curve of "{rating}"', curve)
        for rating, curve in curves.items()
    }


def curve_of_rating(curves: Mapping[str, CreditCurve], rating: str) -> CreditCurve:
    if (name := find_rating(rating, curves)) is None:
        raise StructraError(
            f"RatingScale: the rating {show(rating)} is not on the scale. {suggest(rating, curves)} "
            "For other ratings, pass your own rating_scale."
        )
    return curves[name]


def check_speed(owner: str, standard: str, speed: float, peak: float) -> float:
    """A PSA or SDA speed in percent, for a standard whose yearly rate peaks at `peak`."""
    speed = NON_NEGATIVE.check(owner, f"the {standard} speed", speed)
    if 0 < speed < 5 or speed * peak > 100:
        raise StructraError(
            f"{owner}: the {standard} speed is {speed:g}; it must be 0, or from 5 to {math.floor(100 / peak)}. "
            f"Speeds are in percent, as quoted: write 150% {standard} as 150."
        )
    return speed


def integrate_steps(rates: FloatArray, starts: FloatArray, times: FloatArray) -> FloatArray:
    """The integral to each time of a rate that takes each value from its start; infinite rates are allowed."""
    before = np.concatenate([[0.0], np.cumsum(scale_hazard(rates[:-1], np.diff(starts)))])
    piece = np.maximum(np.searchsorted(starts, times) - 1, 0)
    return before[piece] + scale_hazard(rates[piece], times - starts[piece])


@final
@attrs.frozen(repr=False)
class HazardCurve(CreditCurve):
    """A hazard that is flat between `breaks`; there is one more hazard than there are breaks."""

    hazards: tuple[float, ...] = attrs.field(converter=floats)
    breaks: tuple[float, ...] = attrs.field(default=(), converter=floats)

    def __attrs_post_init__(self) -> None:
        for hazard in self.hazards:
            HAZARD.check("CreditCurve", "hazard", hazard)
        if len(self.hazards) != len(self.breaks) + 1 or (self.breaks and not all(np.diff((0, *self.breaks)) > 0)):
            raise StructraError(
                f"CreditCurve: breaks is {show(self.breaks)} for {len(self.hazards)} hazards; give rising times "
                "above 0, one fewer than the hazards."
            )

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return integrate_steps(np.array(self.hazards), np.array((0.0, *self.breaks)), times)

    def __repr__(self) -> str:
        if not self.breaks:
            return f"CreditCurve(hazard={self.hazards[0]:.4g})"
        return f"CreditCurve({len(self.hazards)} hazards, {self.hazards[0]:.4g} to {self.hazards[-1]:.4g})"


@final
@attrs.frozen
class BondSpreadCurve(CreditCurve):
    """The curve that a flat spread on zero-coupon bonds implies."""

    spread: float = attrs.field(validator=COUPON)
    recovery: float = attrs.field(validator=_PARTIAL_RECOVERY)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return hazard_of(np.minimum(probability_of(self.spread * times) / (1 - self.recovery), 1))


@final
@attrs.frozen(repr=False)
class AgeCurve(CreditCurve):
    """A yearly hazard for each month of a loan's age. A loan's `age` says where on it the loan stands."""

    hazards: tuple[float, ...] = attrs.field(converter=floats)

    def __attrs_post_init__(self) -> None:
        if not HAZARD.check_array("CreditCurve", "hazards", self.hazards).size:
            raise StructraError("CreditCurve: the list of monthly rates is empty; give at least one.")

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return self.at_age(0).cumulative_hazard(times)

    def at_age(self, age: float) -> CreditCurve:
        breaks = np.arange(1, len(self.hazards)) / 12 - age
        ahead = breaks > 1e-9
        return HazardCurve(self.hazards[np.count_nonzero(~ahead) :], breaks[ahead])

    def __repr__(self) -> str:
        return f"CreditCurve(by age, {len(self.hazards)} months, peak hazard {max(self.hazards):.4g})"


class DerivedCurve(CreditCurve):
    """An attrs class that changes another `curve`, and so follows a loan's age if that does."""

    curve: CreditCurve

    @property
    def follows_age(self) -> bool:
        return self.curve.follows_age

    def at_age(self, age: float) -> CreditCurve:
        return attrs.evolve(self, curve=seasoned_curve(self.curve, age))  # type: ignore[misc]


@final
@attrs.frozen
class SeasonedCurve(CreditCurve):
    """A user's curve by age, already brought to its loan's age. Its other attributes show through."""

    curve: CreditCurve

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return self.curve.cumulative_hazard(times)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "curve"), name)


def seasoned_curve(curve: CreditCurve, age: float) -> CreditCurve:
    """`curve.at_age(age)`, in a form that no later call ages again."""
    aged = CURVE.check(type(curve).__name__, "what at_age returned", curve.at_age(age))
    return SeasonedCurve(aged) if age and aged.follows_age else aged


@final
@attrs.frozen
class ScaledCurve(DerivedCurve):
    """Another curve with its hazard multiplied by `scale`."""

    curve: CreditCurve = attrs.field(validator=Instance(CreditCurve, "a CreditCurve"))
    scale: float = attrs.field(validator=HAZARD)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return scale_hazard(self.scale, self.curve.cumulative_hazard(times))


@final
@attrs.frozen
class BalloonCurve(CreditCurve):
    """A curve from today, and then a further `probability` that a survivor fails to repay at `maturity`."""

    curve: CreditCurve
    maturity: float = attrs.field(validator=TERM)
    probability: float = attrs.field(validator=FRACTION)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        is_due = times >= self.maturity - 1e-8
        return self.curve.cumulative_hazard(times) + np.where(is_due, hazard_of(self.probability), 0.0)


UNIT_HAZARD = HazardCurve([1.0])
NO_DEFAULTS = HazardCurve([0.0])
CURVE = Instance(CreditCurve, "a CreditCurve, such as CreditCurve.from_annual_default_rate(0.03)")


def split_scale(curve: CreditCurve) -> tuple[CreditCurve, float]:
    """A base curve and a multiple of its hazard, so that all flat curves share one base."""
    if isinstance(curve, ScaledCurve):
        base, scale = split_scale(curve.curve)
        return base, float(scale_hazard(scale, curve.scale))
    if isinstance(curve, HazardCurve) and not curve.breaks:
        return UNIT_HAZARD, curve.hazards[0]
    return curve, 1.0


def join_scale(base: CreditCurve, scale: float) -> CreditCurve:
    """The inverse of `split_scale`."""
    if base == UNIT_HAZARD:
        return HazardCurve([scale])
    return base if scale == 1 else ScaledCurve(base, scale)


def shared_tenor_hazards(curves: Any) -> FloatArray | None:
    """(curves, tenors), for finite curves on the same few tenors, which are faster to evaluate together; else None."""
    if not len(curves) or not all(
        isinstance(curve, HazardCurve) and curve.breaks == curves[0].breaks for curve in curves
    ):
        return None
    hazards = np.array([curve.hazards for curve in curves])
    return hazards if hazards.shape[1] <= 16 and np.isfinite(hazards).all() else None
