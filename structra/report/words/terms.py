"""Models, curves, recoveries, speeds and rates in words. A user's class is told by its name, docstring and fields."""

import dataclasses
import datetime
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from structra.deals.coupons import NetWAC
from structra.deals.loan import Loan
from structra.deals.tranche import Tranche
from structra.engine.cumulative_loss import CumulativeLoss
from structra.market import curves
from structra.market.collateral import Collateral
from structra.market.day_counts import STANDARD
from structra.market.hull_white import HullWhite
from structra.market.prepayment import Prepayment
from structra.market.prepayment_model import Refinancing
from structra.market.quadratic_gaussian import QuadraticGaussianIntensity
from structra.market.rates import DiscountCurve, FlatIndex, Floating
from structra.market.ratings import RatingScale
from structra.market.recovery import BetaRecovery, StateRecovery
from structra.models.copulas.clayton import ClaytonCopula
from structra.models.copulas.gaussian import GaussianCopula
from structra.models.copulas.implied import HazardMixtureCopula, ImpliedCopula
from structra.models.copulas.sector import SectorCopula
from structra.models.copulas.student_t import DoubleTCopula, StudentTCopula
from structra.models.cycle.model import CreditCycle
from structra.models.measure import FactorShift
from structra.models.measures.collateral_measure import CollateralMeasure
from structra.models.measures.risk_premium import RiskPremium
from structra.models.secured import SecuredLoanModel
from structra.report.text import day, listed, moment, money, percent, quoted, signed, years

_DEEPEST = 4
REPAYMENT = {"bullet": "repaid at maturity", "level": "repaid by level payments", "linear": "repaid in equal parts"}


def in_words(value: Any, depth: int = 0) -> str:
    """Any value as a phrase."""
    if (words := WORDS.get(type(value))) is not None:
        return words(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist() if value.size <= 1000 else f"a table of {value.size:,} numbers"
    match value:
        case str():
            return value
        case None:
            return "none"
        case bool():
            return "yes" if value else "no"
        case numbers.Real():
            return f"{value:,}" if isinstance(value, int) else f"{float(value):,.10g}"
        case datetime.date():
            return day(value)
        case _ if depth >= _DEEPEST:
            return type(value).__name__
        case Mapping():
            return listed(f"{in_words(key)}: {in_words(item, depth + 1)}" for key, item in value.items()) or "none"
        case list() | tuple():
            return listed(in_words(item, depth + 1) for item in value) or "none"
        case set() | frozenset():
            return in_words(sorted(value, key=str), depth)
        case _ if callable(value) and hasattr(value, "__name__"):
            return f"the function {value.__name__.strip('<>')}"
    return _by_its_class(value, depth)


def _by_its_class(value: Any, depth: int) -> str:
    kind = type(value)
    if kind.__module__.partition(".")[0] in ("pandas", "scipy", "numpy"):
        return f"a table of {len(value):,} rows" if hasattr(value, "__len__") else kind.__name__
    # A dataclass without a docstring is given its signature as one.
    first_line = (vars(kind).get("__doc__") or "").strip().partition("\n")[0].replace("`", "")
    summary = "" if not first_line or first_line.startswith(f"{kind.__name__}(") else f", “{first_line.rstrip('.')}”"
    if attrs.has(kind):
        names = list(attrs.fields_dict(kind))
    else:
        own = getattr(value, "__dict__", None) or getattr(kind, "__slots__", ())
        names = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else list(own)
    fields = "; ".join(
        f"{name.replace('_', ' ')}: {in_words(getattr(value, name), depth + 1)}"
        for name in names
        if not name.startswith("_") and hasattr(value, name)
    )
    return kind.__name__ + summary + (f" ({fields})" if fields else "")


def coupon_words(coupon: Any) -> str:
    """A rate: fixed, floating, or the pool's own."""
    if isinstance(coupon, NetWAC):
        return "the pool's net rate" + f" − {quoted(coupon.less)}" * bool(coupon.less)
    if not isinstance(coupon, Floating):
        return quoted(coupon)
    index = "index" if coupon.multiplier == 1 else f"{coupon.multiplier:g} × index".replace("-", "−")
    parts = [index + f" {'−' if coupon.margin < 0 else '+'} {quoted(abs(coupon.margin))}" * bool(coupon.margin)]
    # A floor of 0 matters only where something is taken off, as in a cap or an inverse floater.
    parts += [f"floor {quoted(coupon.floor)}"] if coupon.floor or min(coupon.margin, coupon.multiplier) < 0 else []
    parts += [] if coupon.cap is None else [f"cap {quoted(coupon.cap)}"]
    parts += [] if coupon.first_rate is None else [f"at first {quoted(coupon.first_rate)}"]
    return ", ".join(parts)


def coupon_terms(tranche: Tranche) -> str:
    """What there is to say of a tranche's interest beyond its first coupon."""
    parts = [tranche.day_count] * (tranche.day_count != STANDARD)
    for step_up in tranche.step_up:
        when = [] if step_up.after is None else [f"after {moment(step_up.after)}"]
        when += [f"once the pool is down to {quoted(step_up.pool_below)}"] if step_up.pool_below else []
        parts.append(f"{coupon_words(step_up.coupon)} {' or '.join(when)}")
    parts += [f"capped at {coupon_words(tranche.cap)}"] if tranche.cap else []
    return "; ".join(parts + ["unpaid interest earns the coupon"] * bool(tranche.interest_on_shortfall))


def recovery_words(recovery: Any) -> str:
    return quoted(recovery) if isinstance(recovery, numbers.Real) else in_words(recovery)  # type: ignore[arg-type]


def _loan(loan: Loan) -> str:
    labels = [f"rated {loan.rating}"] * bool(loan.rating) + [f"in the sector {loan.sector}"] * bool(loan.sector)
    terms = [f"term {years(loan.maturity)}", REPAYMENT[loan.amortization], f"coupon {coupon_words(loan.coupon)}"]
    terms += [f"interest only for {years(loan.interest_only)}"] if loan.interest_only else []
    if loan.amortization_term and loan.amortization_term > loan.maturity:
        terms.append(f"on a schedule of {years(loan.amortization_term)}, with a balloon at maturity")
    terms += [f"age {years(loan.age)}"] if loan.age else []
    terms += [f"{quoted(loan.balloon_default)} fail to repay at maturity"] if loan.balloon_default else []
    return "; ".join([*terms, in_words(loan.curve), f"recovery {recovery_words(loan.recovery)}", *labels])


def _by_sector(correlation: float | Mapping[str, float]) -> str:
    if not isinstance(correlation, Mapping):
        return quoted(correlation)
    return listed((f"{quoted(value)} in {sector}" for sector, value in correlation.items()), 40)


def _states(kind: str, states: tuple[float, ...], chances: tuple[float, ...], show: Callable[[float], str]) -> str:
    if len(states) > 6:
        return f"{kind} takes one of {len(states)} values, from {show(min(states))} to {show(max(states))}"
    pairs = zip(states, chances, strict=True)
    return f"{kind} is {listed((f'{show(state)} (chance {percent(p)})' for state, p in pairs), joint='or')}"


def _cycle(cycle: CreditCycle) -> str:
    words = (
        f"a credit cycle of good and bad times, in steps of {years(cycle.step)}, each correlated "
        f"{quoted(cycle.persistence)} with the last. Within a step, defaults follow {in_words(cycle.copula)}"
    )
    path = f". The first steps are set at {in_words(cycle.path)} (standard deviations; below 0 is bad)"
    return words + path * bool(cycle.path)


def _shift(shift: FactorShift) -> str:
    aim = f"to suit {shift.target}" if shift.shift is None else f"by {shift.shift:.3g} standard deviations"
    return f"importance sampling: the common factor is shifted {aim}, and scenarios are weighted to undo the shift"


def _premium(premium: RiskPremium) -> str:
    parts = [f"each rating ({listed(premium.curves)}) takes its pricing curve"] if premium.curves else []
    parts += [f"{quoted(premium.intensity)} a year is added to each default intensity"] if premium.intensity else []
    parts += [f"the market price of interest-rate risk is {premium.rate:g}"] if premium.rate else []
    return f"a risk premium: {listed(parts) or 'none is charged'}"


def _curve(curve: curves.CreditCurve) -> str:
    chances = listed(f"{percent(float(curve.default_probability(time)))} by year {time}" for time in (1, 5, 10))
    return f"a default probability of {chances}"


def _hazards(curve: curves.HazardCurve) -> str:
    return _curve(curve) if curve.breaks else f"a default rate of {percent(float(curve.default_probability(1)))} a year"


def _speed(speed: Prepayment) -> str:
    rates = np.array(speed.monthly_rates)
    yearly = 1 - (1 - rates) ** 12
    if len(rates) == 1:
        return f"{quoted(round(yearly[0], 9))} of the balance a year (CPR)"
    if len(rates) == 30 and np.allclose(yearly, yearly[0] * np.arange(1, 31), rtol=1e-9, atol=0):
        return (
            f"{quoted(round(yearly[-1] / 0.06, 9))} PSA: a yearly rate that rises to {percent(yearly[-1])} at month 30"
        )
    if rates[-1] == 1 and np.allclose(rates[:-1] * (1 - rates[0] * np.arange(len(rates) - 1)), rates[0], 1e-9, 0):
        return f"{quoted(rates[0])} of the original number of loans a month (ABS)"
    return (
        f"a yearly rate (CPR) by loan age: {percent(yearly[0])} in month 1, {percent(yearly.max())} at most, and "
        f"{percent(yearly[-1])} from month {len(rates)}"
    )


def _discount(curve: DiscountCurve) -> str:
    if not curve.breaks:
        return f"a flat curve at {quoted(curve.forwards[0])}, compounded continuously"
    zeros = (f"{signed(-float(np.log(curve.factor(time))) / time, 2)} at {years(time)}" for time in (1, 5, 10, 30))
    return f"a curve with continuous zero rates of {listed(zeros)}"


def _scale(scale: RatingScale) -> str:
    if scale == RatingScale.moodys():
        return "the historical default rates of Aaa, Aa, A, Baa and Ba bonds, from Moody's 2009 table"
    if scale == RatingScale.from_rating_factors():
        return "21 notches from Aaa to C, built from public rating factors"
    return f"the scale that was given ({listed(scale.curves, 24)})"


WORDS: dict[type, Callable[[Any], str]] = {
    GaussianCopula: lambda it: f"a Gaussian copula with a correlation of {_by_sector(it.correlation)}",
    SectorCopula: lambda it: (
        f"a Gaussian copula with a correlation of {quoted(it.correlation)} between sectors, and within them "
        f"{_by_sector(it.within)}"
    ),
    StudentTCopula: lambda it: (
        f"a Student t copula with a correlation of {quoted(it.correlation)} and {it.df:g} degrees of freedom"
    ),
    DoubleTCopula: lambda it: (
        f"a double t copula with a correlation of {quoted(it.correlation)}, and {it.factor_df:g} degrees of freedom "
        f"for the common factor and {it.noise_df:g} for each borrower's own"
    ),
    ClaytonCopula: lambda it: f"a Clayton copula with theta {it.theta:g}, under which defaults cluster in bad times",
    ImpliedCopula: lambda it: _states(
        "an implied copula, whose common multiplier of default probabilities",
        it.multipliers,
        it.probabilities,
        "{:.3g}".format,
    ),
    HazardMixtureCopula: lambda it: _states(
        "a mixture whose common default intensity", it.hazards, it.probabilities, percent
    ),
    CreditCycle: _cycle,
    SecuredLoanModel: lambda it: (
        f"random default intensities, correlated {quoted(it.intensity_correlation)} between borrowers, and random "
        f"collateral values, correlated {quoted(it.collateral_correlation)}, in at least "
        f"{it.steps_per_year} steps a year"
    ),
    FactorShift: _shift,
    RiskPremium: _premium,
    CollateralMeasure: lambda it: (
        f"the measure that weights each loan by its collateral's value to the power {it.power:g}"
    ),
    curves.HazardCurve: _hazards,
    curves.AgeCurve: lambda it: f"a curve by loan age that gives a new loan {_curve(it)}",
    curves.BondSpreadCurve: lambda it: (
        f"the default curve of a bond spread of {quoted(it.spread)} at a recovery of {quoted(it.recovery)}"
    ),
    curves.ScaledCurve: lambda it: f"{it.scale:.4g} times the intensity of {in_words(it.curve)}",
    curves.SeasonedCurve: lambda it: in_words(it.curve),
    curves.BalloonCurve: lambda it: f"{in_words(it.curve)}, and a further {quoted(it.probability)} at maturity",
    QuadraticGaussianIntensity: lambda it: f"a random (quadratic Gaussian) intensity with {_curve(it)}",
    CumulativeLoss: lambda it: (
        f"losses of {quoted(it.total)} of the loans, booked as {listed(map(quoted, it.timing))} of that, in steps of "
        f"{years(it.every)}"
    ),
    BetaRecovery: lambda it: f"{quoted(it.mean)} on average, random with a standard deviation of {quoted(it.std)}",
    StateRecovery: lambda it: (
        f"{quoted(it.base)} × (1 − {it.slope:g} × the scenario's default probability), so less in bad times"
    ),
    Collateral: lambda it: (
        f"{quoted(it.fraction)} of collateral worth {money(it.value)} today (drift {quoted(it.drift)}, volatility "
        f"{quoted(it.volatility)}, correlation with the default intensity {quoted(it.correlation)})"
        + ", up to the balance"
        * bool(it.floor_loss)
    ),
    Prepayment: _speed,
    Refinancing: lambda it: (
        f"faster as mortgage rates fall (Richard and Roll's model, with the curve {in_words(it.curve)}, the mortgage "
        f"rate's terms {in_words(it.mortgage_rate)}, {years(it.seasoning)} of seasoning, a burnout of "
        f"{quoted(it.burnout)} and a pool factor of {quoted(it.pool_factor)})"
    ),
    DiscountCurve: _discount,
    FlatIndex: lambda it: f"{quoted(it.rate)} in every period",
    HullWhite: lambda it: (
        f"random rates (Hull and White's model, with a mean reversion of {it.mean_reversion:g} and a volatility of "
        f"{quoted(it.volatility)}), fitted to {_discount(it.discount)}"
    ),
    Floating: coupon_words,
    NetWAC: coupon_words,
    Loan: _loan,
    RatingScale: _scale,
}
