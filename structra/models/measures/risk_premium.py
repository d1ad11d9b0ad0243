"""From the real world to the pricing measure."""

import math
from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np

from structra.deals.columns import Coded
from structra.deals.loan import Loan
from structra.deals.table import LoanTable
from structra.errors import StructraError, show, suggest
from structra.market.curves import CURVE, UNIT_HAZARD, CreditCurve, seasoned_curve, split_scale
from structra.market.notches import find_rating
from structra.market.ratings import RatingScale
from structra.market.spread_curve import SpreadCurve
from structra.models.measure import MeasureChange
from structra.validators import NAME, RATE, Range

_PRICE_OF_RISK = Range(-5, 5, "it must be a market price of risk from -5 to 5, such as -0.1.")
_CHECKS_A_YEAR = 365


def _checked_curves(curves: Any) -> dict[str, CreditCurve] | None:
    curves = curves.curves if isinstance(curves, RatingScale) else curves
    if curves is None:
        return None
    if not isinstance(curves, Mapping) or not curves:
        raise StructraError(f'RiskPremium: curves is {show(curves)}; give a mapping like {{"A": curve, "B": curve}}.')
    return {
        NAME.check("RiskPremium", "a rating", rating): CURVE.check("RiskPremium", f'the curve of "{rating}"', curve)
        for rating, curve in curves.items()
    }


def by_rating(owner: str, field: str, values: Mapping[str, Any], rating: str | None) -> Any:
    """The entry for a loan's rating, in any spelling that a scale takes; refused if there is none."""
    if rating is None or (name := find_rating(rating, values)) is None:
        raise StructraError(
            f"{owner}: a loan's rating is {show(rating)}, which {field} lacks. Add it, or change the loan's rating. "
            f"{suggest(rating, values)}"
        )
    return values[name]


@final
@attrs.frozen(kw_only=True)
class RiskPremium(MeasureChange):
    """Carries real-world curves to the pricing measure. The copula's factors have one distribution under both.

    Attributes:
        curves: The pricing curve for each `Loan.rating`, as a mapping or a `RatingScale`. Ratings may be in any
            spelling that a scale takes. A loan whose rating is missing is refused.
        intensity: Instead of `curves`, a constant to add to every loan's hazard. One that makes a hazard negative is
            refused.
        rate: The market price of interest-rate risk λ: in the real world the short rate's drift is higher by λσ.
            Only `horizon_risk` draws real-world rates, so only it uses this. `simulate` draws the paths of a floating
            coupon under the pricing measure.
    """

    curves: dict[str, CreditCurve] | None = attrs.field(default=None, converter=_checked_curves, hash=False)
    intensity: float = attrs.field(default=0.0, validator=RATE)
    rate: float = attrs.field(default=0.0, validator=_PRICE_OF_RISK)

    def __attrs_post_init__(self) -> None:
        if self.curves is not None and self.intensity:
            raise StructraError(f"RiskPremium: it has both curves and an intensity of {self.intensity:g}. Give one.")

    def change_curve(self, loan: Loan) -> CreditCurve:
        if self.curves is not None:
            return by_rating("RiskPremium", "curves", self.curves, loan.rating)
        return self._with_spread(seasoned_curve(loan.curve, loan.age), loan.maturity)

    def change_loans(self, loans: LoanTable) -> LoanTable:
        if not len(loans) or (self.curves is None and not self.intensity):
            return loans
        if self.curves is not None:
            ratings = [*loans.rating.values] if loans.rating.given.all() else [None]
            curves = Coded.of(by_rating("RiskPremium", "curves", self.curves, rating) for rating in ratings)
            return loans.with_curves(Coded(curves.codes[loans.rating.codes], curves.values))
        loans = loans.seasoned()
        if all(curve == UNIT_HAZARD for curve in loans.base_curve.values):
            self._check_lowest(float(loans.hazard_scale.min()), 0.0)
            return attrs.evolve(loans, hazard_scale=loans.hazard_scale + self.intensity)
        before = loans.curves()
        ends = np.zeros(len(before.values))
        np.maximum.at(ends, before.codes, loans.maturity)
        after = Coded.of(self._with_spread(curve, end) for curve, end in zip(before.values, ends, strict=True))
        return loans.with_curves(Coded(after.codes[before.codes], after.values))

    def _with_spread(self, curve: CreditCurve, maturity: float) -> CreditCurve:
        base, hazard = split_scale(curve)
        if base == UNIT_HAZARD:
            self._check_lowest(hazard, 0.0)
            return CreditCurve.from_hazard(hazard + self.intensity)
        if self.intensity < 0:
            times = np.linspace(0, maturity, math.ceil(maturity * _CHECKS_A_YEAR) + 1)
            with np.errstate(invalid="ignore"):
                hazards = np.nan_to_num(np.diff(curve.cumulative_hazard(times)) / np.diff(times), nan=np.inf)
            self._check_lowest(hazards.min() + 1e-12, times[hazards.argmin()])
        return SpreadCurve(curve, self.intensity) if self.intensity else curve

    def _check_lowest(self, hazard: float, time: float) -> None:
        if hazard + self.intensity < 0:
            raise StructraError(
                f"RiskPremium: intensity is {self.intensity:g}, which makes negative a loan's hazard of {hazard:.4g} "
                f"at {time:.3g} years. Raise it to {-hazard:.4g} or more."
            )
