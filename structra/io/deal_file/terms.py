"""Format 1's words for curves, recoveries, rates, models and measures.

Every tag and key here is a promise to users' files: add to them, and never rename or remove one. An object is written
in the first form that rebuilds it exactly, so the forms that people quote come first.
"""

import datetime
from collections.abc import Callable
from typing import Any, NewType

import numpy as np

from structra.deals.coupons import NetWAC, StepUp
from structra.engine.cumulative_loss import CumulativeLoss
from structra.io.deal_file.forms import ByTime, ByYears, Either, Form, Plain, When
from structra.market.collateral import Collateral
from structra.market.curves import AgeCurve, BondSpreadCurve, CreditCurve, HazardCurve, ScaledCurve, probability_of
from structra.market.hull_white import HullWhite
from structra.market.prepayment import Prepayment
from structra.market.prepayment_model import Refinancing
from structra.market.quadratic_gaussian import QuadraticGaussianIntensity
from structra.market.rates import DiscountCurve, FlatIndex, Floating, RateIndex
from structra.market.ratings import RatingScale
from structra.market.recovery import BetaRecovery, Recovery, StateRecovery
from structra.market.spread_curve import SpreadCurve
from structra.models.copulas.clayton import ClaytonCopula
from structra.models.copulas.gaussian import GaussianCopula
from structra.models.copulas.implied import HazardMixtureCopula, HazardMixtureCurve, ImpliedCopula
from structra.models.copulas.sector import SectorCopula
from structra.models.copulas.student_t import DoubleTCopula, StudentTCopula
from structra.models.cycle.model import CreditCycle
from structra.models.default_model import DefaultModel
from structra.models.measure import FactorShift, MeasureChange
from structra.models.measures.collateral_measure import CollateralMeasure
from structra.models.measures.risk_premium import RiskPremium
from structra.models.secured import SecuredLoanModel
from structra.pricing.calibration.implied_fit import ScaledProbabilityCurve
from structra.pricing.cds import bootstrap_cds

NUMBERS = list[float]
COUPON = Either(float, Floating)
TrancheCoupon = NewType("TrancheCoupon", object)
TRANCHE_COUPON = Either(float, TrancheCoupon)
RECOVERY = Either(float, Recovery)
DISCOUNT = Either(float, DiscountCurve)


def _quoted(key: str, kind: Any, build: Callable[..., Any], writes: type, guess: Callable[[Any], Any]) -> Form:
    """A form of one key, whose value `guess` recovers but for rounding."""

    def values(term: Any) -> dict[str, Any]:
        rounded = [float(f"{value:.10g}") for value in np.ravel(guess(term))]
        return {key: rounded[0] if len(rounded) == 1 else rounded}

    return Form(None, build, {key: kind}, by_position=True, writes=writes, values=values)


def _exact(key: str, kind: Any, build: Callable[..., Any], writes: type, value: Callable[[Any], Any]) -> Form:
    return Form(None, build, {key: kind}, by_position=True, writes=writes, values=lambda term: {key: value(term)})


def _adjusted(key: str, kind: type, field: str) -> Form:
    """Another curve, changed by the number that the class keeps in `field`."""
    return Form(
        None,
        lambda number, curve: kind(curve, number),
        {key: float, "curve": CreditCurve},
        by_position=True,
        writes=kind,
        values=lambda term: {key: getattr(term, field), "curve": term.curve},
    )


def _from_cds(cds_spreads: dict[Any, float], **terms: Any) -> CreditCurve:
    return bootstrap_cds(cds_spreads, **terms)


def _from_upfronts(cds_upfronts: dict[Any, float], **terms: Any) -> CreditCurve:
    return bootstrap_cds(upfronts=cds_upfronts, **terms)


def _from_psj(psj: float, start: float = 0.0, months: int = 60) -> Prepayment:
    return Prepayment.psj(psj, start=start, months=months)


def _peak_cdr(curve: AgeCurve) -> float:
    return float(probability_of(max(curve.hazards)))


def _cpr(prepayment: Prepayment) -> Any:
    return 1 - (1 - np.array(prepayment.monthly_rates)) ** 12


_CDS_TERMS = {"recovery": float, "discount": DISCOUNT}
_STANDARD_TERMS = {"trade_date": datetime.date, "running": float}

_CURVES = (
    _quoted(
        "annual_default_rate",
        float,
        CreditCurve.from_annual_default_rate,
        HazardCurve,
        lambda curve: probability_of(curve.hazards[0]),
    ),
    _exact("hazard", Either(float, ByYears), CreditCurve.from_hazard, HazardCurve, lambda curve: curve.hazards[0]),
    Form(None, HazardCurve, {"hazards": NUMBERS, "breaks": NUMBERS}),
    Form(None, CreditCurve.from_cumulative, {"cumulative": ByYears}, by_position=True),
    Form(None, CreditCurve.from_rating, {"rating": str}, {"rating_scale": RatingScale}),
    Form(None, _from_cds, {"cds_spreads": ByTime, **_CDS_TERMS}, _STANDARD_TERMS),
    Form(None, _from_upfronts, {"cds_upfronts": ByTime, **_CDS_TERMS, **_STANDARD_TERMS}),
    Form(
        None,
        BondSpreadCurve,
        {"bond_spread": float, "recovery": float},
        by_position=True,
        values=lambda curve: {"bond_spread": curve.spread, "recovery": curve.recovery},
    ),
    _quoted("sda", float, CreditCurve.from_sda, AgeCurve, lambda curve: 100 * _peak_cdr(curve) / 0.006),
    _quoted("cdr", NUMBERS, CreditCurve.from_cdr, AgeCurve, lambda curve: probability_of(curve.hazards)),
    _quoted("mdr", NUMBERS, CreditCurve.from_mdr, AgeCurve, lambda curve: probability_of(np.divide(curve.hazards, 12))),
    _exact("hazard_by_age", NUMBERS, AgeCurve, AgeCurve, lambda curve: curve.hazards),
    _adjusted("hazard_scale", ScaledCurve, "scale"),
    _adjusted("probability_scale", ScaledProbabilityCurve, "scale"),
    _adjusted("added_hazard", SpreadCurve, "spread"),
    Form("hazard_mixture", HazardMixtureCurve, {"hazards": NUMBERS, "probabilities": NUMBERS}),
    Form(
        "quadratic_gaussian",
        QuadraticGaussianIntensity,
        dict.fromkeys(("y0", "alpha", "beta", "kappa", "sigma"), float),
        {"drift": float},
    ),
)

_RECOVERIES = (
    Form("beta", BetaRecovery, {"mean": float, "std": float}),
    Form("state", StateRecovery, {"base": float}, {"slope": float}),
    Form(
        "collateral",
        Collateral,
        dict.fromkeys(("value", "fraction", "drift", "volatility", "correlation"), float),
        {"floor_loss": bool},
    ),
)

_DISCOUNT_CURVES = (
    Form(None, DiscountCurve, {"forwards": NUMBERS}, {"breaks": NUMBERS}),
    Form(None, DiscountCurve.from_zero_rates, {"zero_rates": ByYears}, by_position=True),
    Form(
        None,
        DiscountCurve.from_swap_rates,
        {"swap_rates": ByYears, "trade_date": datetime.date, "frequency": int},
        {"day_count": str, "deposit_rates": ByYears},
    ),
)

_PREPAYMENTS = (
    _quoted("psa", float, Prepayment.psa, Prepayment, lambda speeds: 100 * _cpr(speeds)[-1] / 0.06),
    _quoted("abs", float, Prepayment.abs, Prepayment, lambda speeds: 100 * speeds.monthly_rates[0]),
    Form(None, _from_psj, {"psj": float}, {"start": float, "months": int}),
    _quoted("cpr", NUMBERS, Prepayment.cpr, Prepayment, _cpr),
    _exact("smm", NUMBERS, Prepayment.smm, Prepayment, lambda speeds: speeds.monthly_rates),
    Form(
        "refinancing",
        Refinancing,
        {"rates": RateIndex},
        {"curve": NUMBERS, "mortgage_rate": NUMBERS, "buckets": int}
        | dict.fromkeys(("seasoning", "burnout", "pool_factor"), float),
    ),
)

_MODELS = (
    Form("gaussian", GaussianCopula, {"correlation": Either(float, dict[str, float])}),
    Form("student_t", StudentTCopula, {"correlation": float, "df": float}),
    Form("double_t", DoubleTCopula, {"correlation": float, "factor_df": float, "noise_df": float}),
    Form("credit_cycle", CreditCycle, {"copula": DefaultModel}, {"persistence": float, "step": float, "path": Plain}),
    Form("clayton", ClaytonCopula, {"theta": float}),
    Form("sector", SectorCopula, {"correlation": float, "within": dict[str, float]}),
    Form("implied", ImpliedCopula, {"multipliers": NUMBERS, "probabilities": NUMBERS}),
    Form("hazard_mixture", HazardMixtureCopula, {"hazards": NUMBERS, "probabilities": NUMBERS}),
    Form(
        "secured_loan",
        SecuredLoanModel,
        {"intensity_correlation": float, "collateral_correlation": float},
        {"steps_per_year": int},
    ),
)

_MEASURES = (
    Form("factor_shift", FactorShift, {}, {"shift": float, "target": str}),
    Form("risk_premium", RiskPremium, {}, {"curves": dict[str, CreditCurve], "intensity": float, "rate": float}),
    Form("collateral", CollateralMeasure, {}, {"power": float}),
)

_FLOATING = Form(
    None, Floating, {"index": RateIndex}, dict.fromkeys(("margin", "cap", "floor", "multiplier", "first_rate"), float)
)
_NET_WAC = Form("net_wac", NetWAC, {}, {"less": float})

TERMS: dict[Any, tuple[Form, ...]] = {
    CreditCurve: _CURVES,
    Recovery: _RECOVERIES,
    DiscountCurve: _DISCOUNT_CURVES,
    RateIndex: (
        *_DISCOUNT_CURVES,
        Form("hull_white", HullWhite, {"discount": DISCOUNT, "mean_reversion": float, "volatility": float}),
        _exact("flat_rate", float, FlatIndex, FlatIndex, lambda index: index.rate),
    ),
    Floating: (_FLOATING,),
    TrancheCoupon: (_FLOATING, _NET_WAC),
    NetWAC: (_NET_WAC,),
    StepUp: (Form(None, StepUp, {"coupon": TRANCHE_COUPON}, {"after": When, "pool_below": float}),),
    CumulativeLoss: (Form(None, CumulativeLoss, {"total": float, "timing": NUMBERS}, {"every": float}),),
    RatingScale: (Form(None, RatingScale, {"curves": dict[str, CreditCurve]}, {"severity": float}),),
    Prepayment: _PREPAYMENTS,
    DefaultModel: _MODELS,
    MeasureChange: _MEASURES,
}
