"""Changes of measure: the interface, and importance sampling."""

import abc
import math
from typing import final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import FloatArray
from structra.deals.columns import Coded
from structra.deals.loan import Loan
from structra.deals.table import LoanTable
from structra.errors import StructraError, warn
from structra.market.curves import CURVE, CreditCurve
from structra.models.copula import CopulaModel, draw_factors
from structra.validators import NAME, NON_NEGATIVE, Instance, Range

MAX_SHIFT = 8.0
_SHIFT = Range(-MAX_SHIFT, MAX_SHIFT, "it must be in standard deviations, from -8 to 8; -2.5 aims at bad outcomes.")
_ENOUGH_WEIGHTS, _EVEN_WEIGHTS, _UNLIKELY = 500, 2.0, 10.0


class MeasureChange(abc.ABC):  # noqa: B024
    """Carries loans and scenarios to another probability measure. Override either method, or both."""

    def change_curve(self, loan: Loan) -> CreditCurve:
        """The loan's curve under the new measure, for `simulate`, `price` and `horizon_risk`.

        Args:
            loan: Each distinct loan, once. Its `curve` already runs from today, so wrap it or read it, but do not age
                it. If you return a new curve by age, that starts from the loan's age.
        """
        return loan.curve

    def sample_factors(
        self, model: CopulaModel, rng: np.random.Generator, size: int
    ) -> tuple[FloatArray, FloatArray | None]:
        """Factors (size, k), and the weights (size,), of mean 1, that every statistic gives them; None for equal.

        `simulate` and `price` use it, and warn if the weights plainly do not average 1. `horizon_risk` refuses a
        measure that overrides it.

        Args:
            model: The copula whose factors are wanted.
            rng: The source of all random numbers.
            size: How many scenarios to draw.
        """
        return draw_factors(model, rng, size), None

    def change_loans(self, loans: LoanTable) -> LoanTable:
        """`change_curve` for all loans at once; a built-in measure overrides it to work on columns."""
        if type(self).change_curve is MeasureChange.change_curve or not len(loans):
            return loans
        loans = loans.seasoned()
        group, first = loans.distinct()
        curves = Coded.of(
            CURVE.check(type(self).__name__, "what change_curve returned", self.change_curve(loans[row]))
            for row in first
        )
        return loans.with_curves(Coded(curves.codes[group], curves.values))


MEASURE = Instance(MeasureChange, "a MeasureChange, such as FactorShift(-2.5) or RiskPremium(intensity=0.005)")


def changes_factors(measure: MeasureChange | None) -> bool:
    """Whether a measure draws the factors its own way."""
    return measure is not None and type(measure).sample_factors is not MeasureChange.sample_factors


def draw_weighted_factors(
    model: CopulaModel, measure: MeasureChange | None, rng: np.random.Generator, size: int
) -> tuple[FloatArray, FloatArray | None]:
    """The factors under `measure` and their weights, checked."""
    if measure is None:
        return draw_factors(model, rng, size), None
    owner = type(measure).__name__
    drawn = measure.sample_factors(model, rng, size)
    if not isinstance(drawn, tuple | list) or len(drawn) != 2:
        raise StructraError(
            f"{owner}: sample_factors returned a {type(drawn).__name__} that is no pair; it must return "
            "(factors, weights), with None for equal weights."
        )
    factors, weights = drawn
    if np.ndim(factors) != 2 or len(factors) != size or (weights is not None and np.shape(weights) != (size,)):
        raise StructraError(
            f"{owner}: sample_factors returned shapes {np.shape(factors)} and {np.asarray(weights).shape}; for size "
            f"{size} it must return factors (size, k) and weights (size,) or None."
        )
    factors = np.asarray(factors, dtype=float)
    if np.isnan(factors).any():
        raise StructraError(f"{owner}: sample_factors returned factors with NaN; it must return numbers.")
    if weights is not None:
        weights = NON_NEGATIVE.check_array(owner, "a weight", weights)
        _warn_unless_normalised(owner, weights)
    return factors, weights


def _warn_unless_normalised(owner: str, weights: FloatArray) -> None:
    """Uneven weights can average far from 1 by chance, so only those that are even enough are judged."""
    mean, deviation = weights.mean(), weights.std()
    if len(weights) < _ENOUGH_WEIGHTS or deviation > _EVEN_WEIGHTS * mean:
        return
    if abs(mean - 1) > _UNLIKELY * deviation / math.sqrt(len(weights)) + 1e-6:
        warn(
            f"{owner}: sample_factors returned weights with a mean of about {mean:.2g}; it must be 1, or estimates "
            "are scaled by it. Make each weight the ratio of the two densities, constants included."
        )


@final
@attrs.frozen
class FactorShift(MeasureChange):
    """Importance sampling: draw the common normal factor V around `shift`, and weight by exp(shift²/2 − shift·V).

    A negative shift sharpens estimates of rare losses, and blurs those of common ones. The model must have a
    `normal_factor`. The result uses its weights in three ways:

    - `summary`, `exceedance` and their errors take the weights as they are, which keeps means and probabilities
      unbiased. `simulate` warns if the mean weight is more than ten standard errors below 1.
    - Mean flows and balances, and the means of `bond_analytics`, are divided by the total weight, so that they still
      add up. That total is noisy under a large shift.
    - Quantiles (`var` and `BondAnalytics.quantile`) are not divided by it. They add up the weights from whichever end
      has the lighter ones, which is the end that the shift aims at.

    Attributes:
        shift: The new mean of V, in standard deviations from -8 to 8.
        target: In place of `shift`, a node's name. `simulate` then makes a short pilot run, and chooses the shift that
            gives the node's expected loss the least variance. The result's `measure.shift` shows it.
    """

    shift: float | None = attrs.field(default=None, validator=optional(_SHIFT))
    target: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def __attrs_post_init__(self) -> None:
        if (self.shift is None) == (self.target is None):
            raise StructraError(f"FactorShift: shift is {self.shift} and target is {self.target}. Give exactly one.")

    def sample_factors(self, model: CopulaModel, rng: np.random.Generator, size: int) -> tuple[FloatArray, FloatArray]:
        if self.shift is None:
            raise StructraError(f'FactorShift: only simulate can aim at target "{self.target}". Give a shift instead.')
        column, factors = shifted_column(model), draw_factors(model, rng, size).copy()
        factors[:, column] += self.shift
        return factors, np.exp(self.shift * (self.shift / 2 - factors[:, column]))


def shifted_column(model: CopulaModel) -> int:
    """The factor that a `FactorShift` moves, refused if there is none."""
    if model.normal_factor is None:
        raise StructraError(
            f"FactorShift: {type(model).__name__} has no standard normal factor to shift. Leave measure out, "
            "or use a copula that declares its normal_factor, such as GaussianCopula."
        )
    return model.normal_factor
