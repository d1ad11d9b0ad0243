"""Fitting an implied copula to tranche quotes."""

from collections.abc import Iterable
from typing import final

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from structra.arrays import FloatArray
from structra.deals.columns import Coded, object_array
from structra.deals.deal import Deal
from structra.deals.table import LoanTable
from structra.engine.plan import loans_under
from structra.errors import StructraError, show, warn
from structra.market.curves import CURVE, CreditCurve, DerivedCurve, hazard_of, probability_of
from structra.market.rates import DiscountCurve
from structra.market.recovery import Recovery
from structra.models.copulas.implied import ImpliedCopula
from structra.models.measure import MeasureChange, changes_factors
from structra.pricing.calibration.quotes import ALLOWED_MISS, BASIS_POINT, Quote, Quotes
from structra.pricing.calibration.state_legs import index_legs, mixed_legs, tranche_legs
from structra.pricing.calibration.state_weights import least_misses, maximum_entropy, smoothest
from structra.pricing.legs import Legs
from structra.pricing.losses.exact import Slices, check_priceable
from structra.pricing.losses.exposures import Exposures
from structra.pricing.tranches import DEAL
from structra.validators import NON_NEGATIVE, POSITIVE, Instance, OneOf

_OWNER = "fit_implied_copula"
_OBJECTIVES = {"entropy": maximum_entropy, "smoothness": smoothest}
_RECOVERY = Instance(Recovery | None, "a Recovery, such as StateRecovery(0.4)")
_STATES, _CAPPED_STATES, _MOST_STATES = 80, 24, 2_000
_NEGLIGIBLE = 1e-14
_PASSES = 2
# The model's methods do not depend on its own states, so this one serves for any multiplier.
_ANY = ImpliedCopula([1], [1])


@final
@attrs.frozen
class ScaledProbabilityCurve(DerivedCurve):
    """Another curve with its default probability multiplied by `scale`, up to 1."""

    curve: CreditCurve = attrs.field(validator=CURVE)
    scale: float = attrs.field(validator=POSITIVE)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        return hazard_of(np.minimum(self.scale * probability_of(self.curve.cumulative_hazard(times)), 1))


@final
@attrs.frozen(eq=False, repr=False)
class ImpliedCopulaFit:
    """What `fit_implied_copula` found. `price(fit.deal, fit.model, discount=...)` gives the fitted quotes.

    Attributes:
        model: The copula.
        residuals: By node, model less market: in upfront for a quote that has one, else in spread.
        deal: The deal as it was fitted. It is the one given, unless `recovery` or `measure` changed its loans.
    """

    model: ImpliedCopula
    residuals: pd.Series
    deal: Deal

    def __repr__(self) -> str:
        return f"ImpliedCopulaFit({self.model!r}, worst residual {self.residuals.abs().max() / BASIS_POINT:.2f} bp)"


def fit_implied_copula(
    deal: Deal,
    quotes: Iterable[Quote],
    *,
    discount: float | DiscountCurve,
    objective: str = "entropy",
    recovery: Recovery | None = None,
    multipliers: ArrayLike | None = None,
    allowed_miss: float = 0.5 * BASIS_POINT,
    settlement: str = "mid_period",
    measure: MeasureChange | None = None,
) -> ImpliedCopulaFit:
    """The `ImpliedCopula` that reprices `quotes`, or misses them by the least total running spread.

    Args:
        objective: Many distributions fit. `"entropy"` takes the one nearest to a flat density of the multiplier, and
            `"smoothness"` the one whose probabilities bend least from state to state.
        recovery: Replaces every loan's recovery, as `StateRecovery(0.4)` does to let it fall in bad states. All
            default probabilities are then scaled by one number, so that the index keeps its par spread.
        multipliers: The states to choose among. By default they run from 0 to where the riskiest name is sure to
            default; or, only if that misses the quotes, on to where the average name is.
        allowed_miss: It warns if a quote is missed by more than this running spread.
        settlement: As in `price`, like `measure`.
    """
    check_priceable(_OWNER, DEAL.check(_OWNER, "deal", deal), _ANY, "Fit the quotes of a Deal.synthetic of loans.")
    choose = _OBJECTIVES[OneOf(_OBJECTIVES).check(_OWNER, "objective", objective)]
    _RECOVERY.check(_OWNER, "recovery", recovery)
    ALLOWED_MISS.check(_OWNER, "allowed_miss", allowed_miss)
    market, legs = Quotes.of(_OWNER, deal, quotes), Legs.of_deal(_OWNER, deal, discount, settlement)
    if measure is not None:
        deal = _with_loans(deal, loans_under(_OWNER, deal, measure))
        if changes_factors(measure):
            raise StructraError(f"{_OWNER}: {type(measure).__name__} changes the factors to be fitted. Leave it out.")
    exposures = Exposures.of(_OWNER, deal, _ANY, None)
    grid, uncapped = _grid(exposures, multipliers)
    anchor = grid - 1
    if recovery is not None:
        today = index_legs(exposures, legs, np.ones((1, 1)))[:, 0]
        if not today[1] > 0:
            raise StructraError(
                f"{_OWNER}: the pool can lose nothing, so it has no spread to keep. Lower its recovery."
            )
        deal = _with_recovery(deal, recovery)
        exposures = Exposures.of(_OWNER, deal, _ANY, None)
        annuity, protection = index_legs(exposures, legs, grid[:, None]) / today[:, None]
        anchor = protection - annuity

    slices, resolution = Slices.of(deal), None
    annuity, protection = tranche_legs(exposures, slices, legs, grid[:, None])[:, :, market.rows]
    # Misses are compared as running spreads, on the annuity of the state in which nothing is scaled.
    typical = np.maximum(annuity[np.abs(grid - 1).argmin()], 0.1 * legs.premium.sum())
    values = (market.values(annuity, protection) / typical / BASIS_POINT).T
    for _ in range(_PASSES):
        count, misses = _reach(values, anchor, uncapped, allowed_miss / BASIS_POINT)
        weights = choose(grid[:count], values[:, :count], misses, anchor[:count])
        kept = np.flatnonzero(weights > _NEGLIGIBLE)
        mean = float(np.average(grid[kept], weights=weights[kept]))
        model = ImpliedCopula(grid[kept] / mean, weights[kept] / weights[kept].sum())
        fitted = deal if recovery is None else _with_scaled_curves(deal, mean)
        priced, resolution = mixed_legs(_OWNER, Exposures.of(_OWNER, fitted, model, None), slices, legs, resolution)
        annuity, protection = priced[:, market.rows]
        worth = market.values(annuity, protection)
        # Where losses share no lattice, `price` may refine its own. If that shows, aim off by the difference.
        offset = worth / typical / BASIS_POINT - values[:, :count] @ weights
        if np.abs(offset).max() * BASIS_POINT < allowed_miss / 10:
            break
        values = values + offset[:, None]
    if missed := market.missed(annuity, protection, allowed_miss):
        falling = ", or let recovery fall in bad states with recovery=StateRecovery(0.4)"
        remedy = "" if exposures.state_dependent else falling
        warn(f"{_OWNER}: {missed} Check that the loans' curves match the index{remedy}.")
    return ImpliedCopulaFit(model, market.residuals(annuity, protection), fitted)


def _grid(exposures: Exposures, multipliers: ArrayLike | None) -> tuple[FloatArray, int]:
    """Rising multipliers, and how many of them to try first."""
    p = exposures.probability[-1]
    if not ((p > 0) & (p < 1)).any():
        raise StructraError(f"{_OWNER}: every loan's default probability is 0 or 1, so no copula matters. Check them.")
    if multipliers is not None:
        grid = np.unique(NON_NEGATIVE.check_array(_OWNER, "multipliers", multipliers))
        if not (3 <= len(grid) <= _MOST_STATES and grid[0] < 1 < grid[-1]):
            raise StructraError(
                f"{_OWNER}: multipliers is {show(multipliers)}; give 3 to {_MOST_STATES:,} values, some below 1 and "
                "some above, such as numpy.linspace(0, 6, 61)."
            )
        return grid, len(grid)
    uncertain = (p > 0) & (p < 1)
    # A large line is one member of its class, so there balances must say what counts.
    sizes = exposures.counts * (1 if exposures.lines is None else exposures.by_class(exposures.loans.balance, axis=0))
    riskiest, average = p[uncertain].max(), np.average(p[uncertain], weights=sizes[uncertain])
    # The states crowd towards 0, where the noise of a finite pool is least and blurs them least.
    grid = np.linspace(0, 1, _STATES) ** 2 / riskiest
    if riskiest < 1.01 * average:
        return grid, _STATES
    beyond = np.linspace(0, 1, _CAPPED_STATES + 1)[1:] ** 1.5
    return np.append(grid, (riskiest / average) ** beyond / riskiest), _STATES


def _reach(values: FloatArray, anchor: FloatArray, uncapped: int, allowed_miss: float) -> tuple[int, FloatArray]:
    """How many states to use, and the least misses on them. States under the cap cost drift, so must earn a place."""
    near = least_misses(values[:, :uncapped], anchor[:uncapped])
    if uncapped < len(anchor) and (near is None or np.abs(near).max() > allowed_miss):
        far = least_misses(values, anchor)
        if far is not None and (near is None or np.abs(far).sum() < 0.99 * np.abs(near).sum()):
            return len(anchor), far
    if near is None:
        raise StructraError(
            f"{_OWNER}: with this recovery, no mixture of the multipliers gives the index its spread. "
            "Lower the recovery, or widen multipliers."
        )
    return uncapped, near


def _with_loans(deal: Deal, loans: LoanTable) -> Deal:
    return attrs.evolve(deal, pool=deal.pool.with_loans(loans))


def _with_recovery(deal: Deal, recovery: Recovery) -> Deal:
    loans = deal.pool.loans
    changed = attrs.evolve(loans, recovery=np.zeros(len(loans)), recovery_model=Coded.constant(recovery, len(loans)))
    return _with_loans(deal, changed)


def _with_scaled_curves(deal: Deal, scale: float) -> Deal:
    loans = deal.pool.loans.seasoned()
    curves = loans.curves()
    scaled = object_array([ScaledProbabilityCurve(curve, scale) for curve in curves.values])
    return _with_loans(deal, loans.with_curves(Coded(curves.codes, scaled)))
