"""Changes of measure: the interface, and importance sampling."""

import abc
from typing import final

import attrs
import numpy as np
from attrs.validators import optional

from structra.deals.columns import Coded
from structra.deals.loan import Loan
from structra.deals.table import LoanTable
from structra.errors import StructraError
from structra.errors.validators import NAME, NON_NEGATIVE, FloatArray, Instance, Range
from structra.market.curves import CURVE, CreditCurve
from structra.models.copula import CopulaModel, draw_factors

MAX_SHIFT = 8.0
_SHIFT = Range(-MAX_SHIFT, MAX_SHIFT, "it must be in standard deviations, from -8 to 8; -2.5 aims at bad outcomes.")


class MeasureChange(abc.ABC):  # noqa: B024
    """Carries loans and scenarios to another probability measure. Override either method, or both."""

    def change_curve(self, loan: Loan) -> CreditCurve:
        """The loan's curve under the new measure. It is called once for each distinct loan."""
        return loan.curve

    def sample_factors(
        self, model: CopulaModel, rng: np.random.Generator, size: int
    ) -> tuple[FloatArray, FloatArray | None]:
        """Factors (size, k), and the weights (size,), of mean 1, that every statistic gives them; None for equal."""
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
    factors, weights = measure.sample_factors(model, rng, size)
    if np.ndim(factors) != 2 or len(factors) != size or (weights is not None and np.shape(weights) != (size,)):
        raise StructraError(
            f"{owner}: sample_factors returned shapes {np.shape(factors)} and {np.asarray(weights).shape}; for size "
            f"{size} it must return factors (size, k) and weights (size,) or None."
        )
    return factors, None if weights is None else NON_NEGATIVE.check_array(owner, "a weight", weights)


@final
@attrs.frozen
class FactorShift(MeasureChange):
    """Importance sampling: draw the common normal factor V around `shift`, and weight by exp(shift²/2 − shift·V).

    Estimates stay unbiased. A negative shift sharpens those of rare losses, and blurs those of common ones.
    Give `target`, a node's name, instead of `shift` to have `simulate` choose the shift that suits its expected loss.
    """

    shift: float | None = attrs.field(default=None, validator=optional(_SHIFT))
    target: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def __attrs_post_init__(self) -> None:
        if (self.shift is None) == (self.target is None):
            raise StructraError(f"FactorShift: shift is {self.shift} and target is {self.target}. Give exactly one.")

    def sample_factors(self, model: CopulaModel, rng: np.random.Generator, size: int) -> tuple[FloatArray, FloatArray]:
        if self.shift is None:
            raise StructraError(f'FactorShift: only simulate can aim at target "{self.target}". Give a shift instead.')
        if model.normal_factor is None:
            raise StructraError(
                f"FactorShift: {type(model).__name__} has no standard normal factor to shift. Leave measure out, "
                "or use a copula that declares its normal_factor, such as GaussianCopula."
            )
        factors = draw_factors(model, rng, size).copy()
        factors[:, model.normal_factor] += self.shift
        return factors, np.exp(self.shift * (self.shift / 2 - factors[:, model.normal_factor]))
