"""A planned amortisation class's plan, from its band of speeds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from structra.deals.deal import Deal
from structra.deals.flows import DUST
from structra.deals.payment_dates import PaymentDates
from structra.deals.pool import Pool
from structra.deals.tranche import Tranche
from structra.deals.waterfall import WriteDown
from structra.errors import StructraError, show
from structra.pricing.bonds.speeds import Speeds, at_speed, flows_of, labelled_speeds
from structra.validators import COUPON, POSITIVE, SHARE, Instance, in_order

_OWNER = "pac_schedule"


def pac_schedule(
    pool: Pool,
    speeds: Speeds,
    unit: str | None = None,
    *,
    balance: float | None = None,
    share: float = 1.0,
    z_coupon: float = 0.0,
    after: pd.DataFrame | Sequence[pd.DataFrame] = (),
    frequency: int = 12,
    payment_dates: PaymentDates | None = None,
) -> pd.DataFrame:
    """A PAC's plan: the `principal` that the pool pays in each period at every speed, and the `balance` after it.

    The principal adds up to the PAC's size, and `steps.Scheduled` takes the balances. No loan defaults.

    Args:
        pool: The collateral.
        speeds: The two ends of the band, as for `decrement_table`; or one speed, for a targeted class.
        unit: The speeds' unit, as for `decrement_table`.
        balance: The class's size, if it is smaller than the most that the band allows. Its plan then ends sooner.
        share: The part of the pool's principal that the class and its supports get.
        z_coupon: The coupon of a support that is a Z, whose accrual goes to the plan.
        after: The plans that are paid first, as this function gave them, for a second PAC with a narrower band.
        frequency: The deal's payments a year.
        payment_dates: The deal's, if it has them.
    """
    Instance(Pool, "a Pool, such as deal.pool").check(_OWNER, "pool", pool)
    SHARE.check(_OWNER, "share", share)
    whole = [Tranche("all", share=1)]
    deal = Deal(
        "pac", pool, whole, frequency=frequency, waterfall=WriteDown(excess_spread=False), payment_dates=payment_dates
    )
    rate = COUPON.check(_OWNER, "z_coupon", z_coupon) / frequency
    tables = [
        flows_of(_OWNER, at_speed(_OWNER, deal, speed, None))["pac/pool"]
        for speed in labelled_speeds(_OWNER, speeds, unit).values()
    ]
    # The Z is what the pool exceeds the plan by, so the plan is that of a bond at its coupon with these payments.
    payments = share * np.min([table.principal + rate * (table.principal + table.balance) for table in tables], axis=0)
    for earlier in [after] if isinstance(after, pd.DataFrame) else in_order(_OWNER, after):
        if not _is_plan(earlier, tables[0].index):
            raise StructraError(
                f"{_OWNER}: after has {show(earlier)}, which is no plan for these payments. Give what {_OWNER} "
                "returned for the same pool, frequency and payment_dates."
            )
        payments[: len(earlier)] -= (earlier.principal + rate * (earlier.principal + earlier.balance)).to_numpy()
    payments = np.maximum(payments, 0)
    growth = (1 + rate) ** np.arange(1, len(payments) + 1)
    most = float((payments / growth).sum())
    size = most if balance is None else POSITIVE.check(_OWNER, "balance", balance)
    if size > most + max(1.0, 1e-7 * most) * (most > 1e5) + DUST * most:
        raise StructraError(
            f"{_OWNER}: balance is {size:,.14g}, but at these speeds the pool is sure to repay only {most:,.2f}. "
            "Shrink the class, or narrow the band."
        )
    planned = (min(size, most) - np.cumsum(payments / growth)) * growth
    planned = np.minimum.accumulate(planned * (planned > DUST * pool.balance))
    plan = pd.DataFrame({"principal": -np.diff(planned, prepend=size), "balance": planned}, tables[0].index)
    return plan.iloc[: np.count_nonzero(planned) + 1]


def _is_plan(table: object, periods: pd.Index) -> bool:
    return (
        isinstance(table, pd.DataFrame)
        and {"principal", "balance"} <= set(table.columns)
        and table.index.equals(periods[: len(table)])
    )
