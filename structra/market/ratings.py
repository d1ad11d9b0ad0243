"""Rating scales: a credit curve for each rating."""

import functools
from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np

from structra.errors import StructraError, show
from structra.market.curves import CreditCurve, curve_of_rating, curves_by_rating
from structra.market.notches import MOODYS_NOTCHES, nearest_grade
from structra.market.rating_tables import MOODYS, RATING_FACTORS, points_to_ten_years
from structra.market.transitions import TRANSITIONS, TransitionMatrix
from structra.validators import FLAG, SHARE


@final
@attrs.frozen(repr=False)
class RatingScale:
    """A credit curve for each rating, best first. `scale["B2"]` is one.

    A scale of notches takes Moody's symbols or S&P's and Fitch's, so Baa3 is BBB-, and ignores marks such as `(sf)`
    and `*-`.

    Attributes:
        curves: By rating, a `CreditCurve` or `{years: cumulative default probability}`. The hazard is flat between
            those times, and the last goes on.
        severity: The fraction that the scale's bonds lose when they default, for ratings on discounted loss.
    """

    curves: dict[str, CreditCurve] = attrs.field(converter=curves_by_rating, hash=False)
    severity: float = attrs.field(default=0.55, kw_only=True, validator=SHARE)

    @staticmethod
    @functools.cache
    def moodys() -> "RatingScale":
        """Aaa, Aa, A, Baa and Ba, from Moody's 2009 table at 1, 3, 5 and 10 years. Each is its letter's best notch."""
        return RatingScale(MOODYS)

    @staticmethod
    @functools.cache
    def from_rating_factors() -> "RatingScale":
        """All 21 notches, Aaa to C. It also takes S&P's and Fitch's symbols, and marks such as `(sf)`.

        A notch's ten-year default probability is its public rating factor over 10,000. The years before take the shape
        of the five curves of `moodys()`, and are no agency's table. At 1, 3 and 5 years, the cumulative hazard is the
        ten-year one × (t / 10)^k, where k is interpolated among those curves by the logarithm of the ten-year hazard.
        Below Ba1 it is extrapolated, down to 0.25, so weak names default early. Ca and C default at once.
        """
        pairs = zip(MOODYS_NOTCHES, RATING_FACTORS, strict=True)
        return RatingScale({notch: points_to_ten_years(factor / 10_000) for notch, factor in pairs})

    @staticmethod
    def from_transitions(transitions: TransitionMatrix, *, notches: bool = False) -> "RatingScale":
        """The matrix's ratings, with its default probabilities at each quarter for 30 years.

        Args:
            transitions: The one-year matrix.
            notches: Gives the scale every notch that the matrix can place, each with its letter's curve. That is for
                loans that are rated in notches. Rate tranches without it, or each gets its letter's best notch, with a
                warning.
        """
        owner, times = "RatingScale.from_transitions", np.arange(1, 121) / 4
        ratings = TRANSITIONS.check(owner, "transitions", transitions).states[:-1]
        defaults = np.maximum.accumulate(transitions.at(times)[:, :-1, -1]).T.tolist()
        points = (dict(zip(times.tolist(), row, strict=True)) for row in defaults)
        scale = RatingScale(dict(zip(ratings, points, strict=True)))
        if not FLAG.check(owner, "notches", notches):
            return scale
        grades = {notch: grade for notch in MOODYS_NOTCHES if (grade := nearest_grade(notch, ratings))}
        if not grades:
            raise StructraError(f"{owner}: notches is True, but {show(ratings)} are no agency's ratings. Leave it out.")
        return RatingScale({notch: scale.curves[grade] for notch, grade in grades.items()})

    def __getitem__(self, rating: str) -> CreditCurve:
        return curve_of_rating(self.curves, rating)

    def __repr__(self) -> str:
        return f"RatingScale({', '.join(self.curves)})"


def as_rating_scale(owner: str, scale: "RatingScale | Mapping[str, Any] | None") -> RatingScale:
    """The scale that a `rating_scale=` argument means."""
    if scale is None:
        return RatingScale.moodys()
    if isinstance(scale, RatingScale):
        return scale
    if isinstance(scale, Mapping):
        return RatingScale(scale)
    raise StructraError(f"{owner}: rating_scale is {show(scale)}; it must be a RatingScale.")
