"""Coupons that depend on the pool or change over time, and a tranche's rate in each period."""

from typing import Any, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import FloatArray
from structra.deals.loan import check_coupon
from structra.errors import StructraError
from structra.market.rates import Floating, follows_paths, forward_coupons
from structra.validators import COUPON, MOMENT, SHARE, Moment, to_date


@final
@attrs.frozen
class NetWAC:
    """The pool's net rate in each period: the weighted average coupon of the loans that pay, after servicing.

    It can be a tranche's coupon, or its `cap`. It is the period's interest over the balance that paid it, so defaults
    do not lower it. A tranche that the pool holds counts for what it paid. For a tranche that counts actual days, the
    rate is restated to give the same interest, as by 30 ÷ the days in the period.

    Attributes:
        less: A yearly rate to take off: `NetWAC(0.055)` is what the pool earns above 5.5%.
    """

    less: float = attrs.field(default=0.0, validator=COUPON)


Coupon = float | Floating | NetWAC


def check_tranche_coupon(instance: object, attribute: Any, value: Any) -> None:
    if not isinstance(value, NetWAC):
        check_coupon(instance, attribute, value)


@final
@attrs.frozen
class StepUp:
    """A change in a tranche's coupon. With both `after` and `pool_below`, whichever comes first counts.

    Attributes:
        coupon: The whole new coupon: a yearly rate, a `Floating`, or `NetWAC()`.
        after: A date, or years. The new coupon applies to the payments later than this.
        pool_below: The new coupon applies once a period opens with the pool at or below this share of its original
            balance, as after a missed clean-up call.
    """

    coupon: Coupon = attrs.field(validator=check_tranche_coupon)
    after: Moment | None = attrs.field(default=None, kw_only=True, converter=to_date, validator=optional(MOMENT))
    pool_below: float | None = attrs.field(default=None, kw_only=True, validator=optional(SHARE))

    def __attrs_post_init__(self) -> None:
        if self.after is None and self.pool_below is None:
            raise StructraError("StepUp: it has neither after nor pool_below, so it never applies. Give one.")


def yearly_rates(coupon: float | Floating, times: FloatArray, fixings: FloatArray | None) -> FloatArray:
    """(periods, 1), or (periods, scenarios) for a coupon that follows the random index's `fixings`."""
    if fixings is not None and isinstance(coupon, Floating) and follows_paths(coupon):
        return coupon.rates(fixings)
    return np.asarray(forward_coupons(coupon, times)[:, None])
