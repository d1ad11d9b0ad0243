"""Credit default swaps: the par spread of a curve, and the curve behind par spreads."""

import functools
import math
from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.deals.loan import SAME_DATE
from structra.deals.table import checked_hazard
from structra.errors import StructraError, show, warn
from structra.market.curves import CURVE, CreditCurve, HazardCurve, probability_of, sorted_points
from structra.market.rates import DiscountCurve, as_discount_curve
from structra.market.standard_dates import QUARTERLY, StandardDates
from structra.pricing.legs import SETTLEMENT, UPFRONT, Legs, check_standard_settlement
from structra.pricing.standard_cds import StandardSwap, bootstrap_standard, quoted_upfront
from structra.validators import COUPON, FRACTION, TERM, Range, Whole

_FREQUENCY = Whole(1, 365)
SPREAD = Range(0, 5, "it must be a yearly rate from 0 to below 5: write 169 bp as 0.0169.", "[)")
RECOVERY = Range(0, 1, "it must be a fraction from 0 to below 1: write 40% as 0.4.", "[)")
# Values smaller than this share of the premium leg are rounding.
_ROUNDING = 1e-13
_MAX_HAZARD = 1e4


@final
@attrs.frozen(eq=False)
class _Swap:
    """A swap's legs, which are linear in the default probabilities F at its `dates`.

    Protection is (1 − recovery) × `payout` · F, and the annuity is `riskless` − `forgone` · F.
    """

    dates: FloatArray
    payout: FloatArray
    forgone: FloatArray
    riskless: float

    def spread(self, probabilities: FloatArray, recovery: float) -> float:
        annuity = self.riskless - self.forgone @ probabilities
        protection = (1 - recovery) * self.payout @ probabilities
        return float(protection / annuity) if annuity > _ROUNDING * self.riskless else math.inf


@functools.lru_cache(maxsize=256)
def _swap(maturity: float, discount: DiscountCurve, frequency: int, settlement: str) -> _Swap:
    dates = np.append(np.arange(max(math.ceil((maturity - SAME_DATE) * frequency), 1)) / frequency, maturity)
    legs = Legs.of("CDS", dates, discount, settlement)
    return _Swap(dates[1:], legs.payout_on_totals, legs.forgone_on_totals, float(legs.premium.sum()))


def _swaps(
    owner: str, maturities: FloatArray, discount: float | DiscountCurve, frequency: int, settlement: str
) -> list[_Swap]:
    terms = (
        as_discount_curve(owner, discount),
        _FREQUENCY.check(owner, "frequency", frequency),
        SETTLEMENT.check(owner, "settlement", settlement),
    )
    return [_swap(maturity, *terms) for maturity in maturities.ravel().tolist()]


def listed_maturities(maturity: Any) -> np.ndarray:
    """One tenor or date, or several, as an array of objects."""
    if isinstance(maturity, np.ndarray | np.datetime64) and maturity.dtype.kind == "M":
        maturity = maturity.astype("datetime64[D]")
    return np.asarray(maturity, dtype=object)


def question_wide_spread(owner: str, label: str, spread: float) -> None:
    if spread >= 1:
        warn(
            f"{owner}: {label} is {spread:g}, which is taken as {spread * 1e4:,.0f} bp. "
            f"If {spread:g}% or {spread:g} bp was meant, write it as a fraction."
        )


def _check_standard(owner: str, frequency: int, settlement: str) -> None:
    check_standard_settlement(owner, settlement)
    if frequency != QUARTERLY:
        raise StructraError(
            f"{owner}: frequency is {show(frequency)}, but a contract with a trade_date pays quarterly. Leave it out."
        )


def cds_spread(
    curve: CreditCurve,
    *,
    maturity: Any,
    recovery: float,
    discount: float | DiscountCurve,
    frequency: int = 4,
    settlement: str = "mid_period",
    trade_date: Any = None,
) -> FloatArray:
    """The par spread of a credit default swap on `curve`, for one maturity or for each of several.

    Args:
        curve: The name's credit curve.
        maturity: In years, or a list of them. With a `trade_date`, each is a tenor or a date.
        recovery: The fraction recovered at default.
        discount: A flat continuous rate, or a `DiscountCurve`.
        frequency: Premium payments a year. The last period is short if the maturity falls between dates.
        settlement: When a loss is paid, as in `price`.
        trade_date: Makes it a standard contract under the ISDA standard model, as in `price_cds`.
    """
    CURVE.check("cds_spread", "curve", curve)
    FRACTION.check("cds_spread", "recovery", recovery)
    if trade_date is not None:
        _check_standard("cds_spread", frequency, settlement)
        ends, rates = listed_maturities(maturity), as_discount_curve("cds_spread", discount)
        swaps = (StandardSwap.on(StandardDates.of("cds_spread", trade_date, end), rates, curve) for end in ends.flat)
        return np.reshape([swap.spread(hazards, recovery) for swap, hazards in swaps], ends.shape)[()]
    maturities = TERM.check_array("cds_spread", "maturity", maturity)
    spreads = [
        swap.spread(probability_of(checked_hazard(curve, swap.dates)), recovery)
        for swap in _swaps("cds_spread", maturities, discount, frequency, settlement)
    ]
    return np.reshape(spreads, maturities.shape)[()]


def bootstrap_cds(
    spreads: Mapping[Any, float] | None = None,
    *,
    recovery: float,
    discount: float | DiscountCurve,
    frequency: int = 4,
    settlement: str = "mid_period",
    trade_date: Any = None,
    running: float | None = None,
    upfronts: Mapping[Any, float] | None = None,
) -> CreditCurve:
    """The curve, with a flat hazard between tenors, on which `cds_spread` gives back `{years: par spread}`.

    Hazards may be of any size, above 100% too, and the last goes on for ever. A spread that implies a negative hazard,
    or that even certain default would not pay for, is refused, with its tenor and the nearest spread that is possible.

    Args:
        spreads: A dict or a pandas Series, with tenors in any order. A spread from 1 to 5, which is 10,000 to
            50,000 bp, draws a warning in case percent was meant. One of 5 or more, such as 169 for 0.0169, is refused.
        recovery: The fraction recovered at default.
        discount: A flat continuous rate, or a `DiscountCurve`.
        frequency: Premium payments a year. The last period is short if a tenor falls between dates.
        settlement: When a loss is paid, as in `price`.
        trade_date: Makes them standard contracts under the ISDA standard model, each keyed by its tenor or its
            maturity date. The curve's time is then ACT/365F from this date.
        running: Those contracts' fixed coupon. `spreads` are then quoted spreads, which stand for upfronts as in
            `price_cds`, and not par spreads.
        upfronts: In place of `spreads`, the clean upfronts that go with `running`.
    """
    owner = "bootstrap_cds"
    recovery = RECOVERY.check(owner, "recovery", recovery)
    if trade_date is not None:
        _check_standard(owner, frequency, settlement)
        rates = as_discount_curve(owner, discount)
        standard = _standard_quotes(owner, trade_date, spreads, upfronts, running, recovery, rates)
        return bootstrap_standard(owner, standard, recovery, rates)
    if running is not None or upfronts is not None:
        given = "running" if upfronts is None else "upfronts"
        raise StructraError(f"{owner}: {given} is for standard contracts, but there is no trade_date. Add it.")
    tenors, quotes = sorted_points(owner, "the spread", spreads, SPREAD)  # type: ignore[arg-type]
    starts = np.append(0.0, tenors[:-1])
    for tenor in tenors[tenors - starts <= SAME_DATE][:1]:
        raise StructraError(f"{owner}: the tenor of {tenor:g} years is given twice. Keep one spread for it.")
    hazards: list[float] = []
    knots, totals = [0.0], [0.0]
    for swap, quote in zip(_swaps(owner, tenors, discount, frequency, settlement), quotes.tolist(), strict=True):
        tenor = float(swap.dates[-1])
        known, exposure = np.interp(swap.dates, knots, totals), np.maximum(swap.dates - knots[-1], 0)
        hazards.append(_next_hazard(swap, quote, recovery, known, exposure, hazards[-1] if hazards else 0.0))
        totals.append(totals[-1] + hazards[-1] * (tenor - knots[-1]))
        knots.append(tenor)
    question_wide_spread(owner, f"the spread at {tenors[quotes.argmax()]:g} years", quotes.max())
    return HazardCurve(hazards, tenors[:-1])


def _standard_quotes(
    owner: str,
    trade_date: Any,
    spreads: Any,
    upfronts: Any,
    running: float | None,
    recovery: float,
    rates: DiscountCurve,
) -> list[tuple[StandardDates, float, float | None]]:
    """Each contract, with the running spread and the upfront, if any, that are fair for it; the shortest first."""
    if upfronts is not None and (spreads is not None or running is None):
        fault = "there is no running spread to go with them. Add it" if spreads is None else "so are spreads. Keep one"
        raise StructraError(f"{owner}: upfronts are given, but {fault}.")
    kind, rule, given = ("spread", SPREAD, spreads) if upfronts is None else ("upfront", UPFRONT, upfronts)
    if not hasattr(given, "items") or not len(given):
        raise StructraError(f"{owner}: {kind}s is {show(given)}; give them by tenor or by date, like {{5: 0.01}}.")
    coupon = None if running is None else COUPON.check(owner, "running", running)
    quotes: dict[Any, tuple[StandardDates, float, float | None]] = {}
    for end, quote in given.items():
        dates = StandardDates.of(owner, trade_date, end)
        label = f"the {kind} to {dates.maturity}"
        quote = rule.check(owner, label, quote)
        if dates.maturity in quotes:
            raise StructraError(f"{owner}: {label} is given twice. Keep one.")
        question_wide_spread(owner, label, quote)
        if coupon is not None and upfronts is None:
            quote = quoted_upfront(StandardSwap.of(dates, rates), owner, quote, recovery, coupon)
        quotes[dates.maturity] = (dates, quote, None) if coupon is None else (dates, coupon, quote)
    return [quotes[maturity] for maturity in sorted(quotes)]


def _next_hazard(
    swap: _Swap, quote: float, recovery: float, known: FloatArray, exposure: FloatArray, previous: float
) -> float:
    """The hazard that brings the swap to par, when its cumulative hazards are `known` + hazard × `exposure`."""
    from scipy import optimize

    weights, premium = (1 - recovery) * swap.payout + quote * swap.forgone, quote * swap.riskless
    without_hazard = float(weights @ probability_of(known)) - premium
    at_risk = weights * np.exp(-known)

    def value(hazard: float) -> float:
        return without_hazard - float(at_risk @ np.expm1(-hazard * exposure))

    # Once default is all but certain, later quotes say nothing of the hazard: carry it on.
    for hazard in (previous, 0.0):
        if abs(value(hazard)) <= _ROUNDING * premium:
            return hazard
    low, high = 0.0, 4 * quote / (1 - recovery)
    while without_hazard < 0 and value(high) < 0 and high < _MAX_HAZARD:
        low, high = high, 4 * high
    if without_hazard < 0 <= value(high):
        return optimize.brentq(value, low, high, xtol=1e-300, rtol=1e-14)

    stated = f"bootstrap_cds: the spread at {swap.dates[-1]:g} years is {quote:g}"
    if without_hazard > 0:
        raise StructraError(
            f"{stated}, which implies a negative hazard after {swap.dates[-1] - exposure[-1]:g} years. After the "
            f"shorter tenors it must be at least {swap.spread(probability_of(known), recovery):.6g}. Check the quotes."
        )
    raise StructraError(
        f"{stated}, more than certain default would pay for. At a recovery of {recovery:g} it must be below "
        f"{swap.spread(probability_of(known + high * exposure), recovery):.6g}. "
        "Lower the recovery, or check the quotes: write 169 bp as 0.0169."
    )
