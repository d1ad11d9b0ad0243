"""A standard CDS quote in each of its forms: quoted spread, upfront and cash."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from structra.errors import StructraError
from structra.market.curves import CURVE, CreditCurve
from structra.market.rates import DiscountCurve, as_discount_curve
from structra.market.standard_dates import StandardDates
from structra.pricing.cds import RECOVERY, SPREAD, listed_maturities, question_wide_spread
from structra.pricing.legs import UPFRONT
from structra.pricing.standard_cds import StandardSwap
from structra.validators import COUPON

_OWNER = "price_cds"


def price_cds(
    curve: CreditCurve | None = None,
    *,
    quoted_spread: ArrayLike | None = None,
    upfront: ArrayLike | None = None,
    trade_date: Any,
    maturity: Any,
    running: float,
    recovery: float,
    discount: float | DiscountCurve,
) -> pd.DataFrame:
    """A standard CDS by the ISDA standard model, from one of a `curve`, a `quoted_spread` and an `upfront`.

    `maturity` and the quote may be lists, and there is a row for each, labelled by its maturity date. Amounts are per
    unit of notional, paid by the buyer of protection on the `settlement_date`, three business days after the trade.

    The columns are `quoted_spread` (the par spread of the flat `hazard` that gives this upfront), `upfront` (clean),
    `accrued` (the premium from `accrual_start` to the trade date, which the buyer gets back) and `cash_amount` (the
    upfront less that).

    Coupons are paid on 20 March, June, September and December, or on the next business day. They count ACT/360, with
    the maturity day included. Only weekends are closed.

    Args:
        curve: The name's credit curve.
        quoted_spread: The spread that a dealer quotes.
        upfront: The clean upfront, as a fraction of the notional.
        trade_date: The day of the trade. Credit and discount curves are read in ACT/365F years from it.
        maturity: A date, or a tenor in years. Trades from 20 March to 19 September count the tenor from 20 June, and
            those from 20 September to 19 March from the 20 December between. Before 20 December 2015 it counts from
            the next quarter's 20th, as single names then did, so give the date for an index of that time.
        running: The contract's fixed coupon, such as 0.01.
        recovery: The fraction recovered at default.
        discount: A flat continuous rate, or a `DiscountCurve`.
    """
    forms = {"curve": curve, "quoted_spread": quoted_spread, "upfront": upfront}
    if len(given := [name for name, form in forms.items() if form is not None]) != 1:
        raise StructraError(
            f"{_OWNER}: it was given {' and '.join(given) or 'no quote'}. Give one of curve, quoted_spread and upfront."
        )
    running, recovery = COUPON.check(_OWNER, "running", running), RECOVERY.check(_OWNER, "recovery", recovery)
    rates = as_discount_curve(_OWNER, discount)
    contracts = [StandardDates.of(_OWNER, trade_date, end) for end in listed_maturities(maturity).ravel()]
    if quoted_spread is not None:
        quotes = SPREAD.check_array(_OWNER, "quoted_spread", quoted_spread).ravel()
        question_wide_spread(_OWNER, "quoted_spread", quotes.max(initial=0))
    elif upfront is not None:
        quotes = UPFRONT.check_array(_OWNER, "upfront", upfront).ravel()
    else:
        swaps = (StandardSwap.on(dates, rates, CURVE.check(_OWNER, "curve", curve)) for dates in contracts)
        quotes = np.array([swap.upfront(hazards, recovery, running) for swap, hazards in swaps])
    if not (len(contracts) and len(quotes)) or (len(contracts) != len(quotes) and min(len(contracts), len(quotes)) > 1):
        raise StructraError(
            f"{_OWNER}: maturity has {len(contracts)} values and {given[0]} has {len(quotes)}. Give as many of each, "
            "or one of either."
        )

    rows = []
    for position, quote in np.broadcast(np.arange(len(contracts)), quotes):
        dates = contracts[position]
        swap = StandardSwap.of(dates, rates)
        if quoted_spread is None:
            hazard = swap.solve(_OWNER, recovery, running, quote)
            spread, clean = swap.spread(hazard * swap.times, recovery), quote
        else:
            hazard = swap.solve(_OWNER, recovery, quote, None)
            spread, clean = quote, swap.upfront(hazard * swap.times, recovery, running)
        accrued = running * dates.accrued
        days = map(pd.Timestamp, (dates.accrual_dates[0].item(), dates.settlement_date, dates.maturity))
        rows.append((spread, clean, accrued, clean - accrued, hazard, *days))
    columns = ["quoted_spread", "upfront", "accrued", "cash_amount", "hazard", "accrual_start", "settlement_date"]
    return pd.DataFrame(rows, columns=[*columns, "maturity"]).set_index("maturity")
