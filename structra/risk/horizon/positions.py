"""What `horizon_risk` values: positions in tranches and in pools of bonds."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, final

import attrs
from attrs.validators import optional

from structra.deals.coupons import NetWAC
from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order
from structra.deals.pool import Pool
from structra.deals.tranche import Holding
from structra.errors import StructraError, show
from structra.market.rates import Floating
from structra.pricing.tranches import running_spreads
from structra.validators import COUPON, FINITE, NAME, Instance, Range

OWNER = "horizon_risk"
TOTAL = "book"

_ASSET = Instance((Holding, Pool), 'a tranche, written as deal["3-6"], or a Pool of bonds')
_UPFRONT = Range(-1, 1, "it must be a fraction of the tranche's notional, from -1 to 1: write 40% as 0.4.")


class NotExactError(StructraError):
    """The exact method's refusal of what the simulation can value."""


@final
@attrs.frozen
class Position:
    """A multiple of a tranche or of a pool of bonds. Long bears the defaults; a negative `size` is short.

    A synthetic tranche is protection sold. Any other is a note that is owned, unless it is given a `spread` or an
    `upfront`: it is then protection on that note, as `price` quotes it.

    Attributes:
        asset: `deal["3-6"]`, or a `Pool`.
        size: How many times the asset is held.
        spread: The running spread of protection. By default a synthetic tranche's coupon, or else the fair spread.
        upfront: What the seller of protection receives today, per unit of notional. By default, whatever makes the
            given spread fair. Give 0 and a spread for a contract that was entered earlier.
    """

    asset: Holding | Pool = attrs.field(validator=_ASSET)
    size: float = attrs.field(default=1.0, validator=FINITE)
    spread: float | None = attrs.field(default=None, kw_only=True, validator=optional(COUPON))
    upfront: float | None = attrs.field(default=None, kw_only=True, validator=optional(_UPFRONT))

    def __attrs_post_init__(self) -> None:
        if isinstance(self.asset, Pool) and (self.spread is not None or self.upfront is not None):
            raise StructraError(
                f"Position: spread is {self.spread} and upfront is {self.upfront}, but they are terms of a tranche and "
                "the asset is a Pool. Give its loans a coupon instead."
            )

    @property
    def source(self) -> Deal | Pool:
        """The object whose borrowers the position depends on."""
        return self.asset.deal if isinstance(self.asset, Holding) else self.asset

    @property
    def face(self) -> float:
        """The asset's balance, or a strip's notional."""
        asset = self.asset
        return asset.balance if isinstance(asset, Pool) else asset.fraction * asset.deal.faces[asset.tranche]

    @property
    def is_protection(self) -> bool:
        """Whether it is paid a spread for bearing a tranche's losses, and not the asset's own cash."""
        is_quoted = self.spread is not None or self.upfront is not None
        return isinstance(self.asset, Holding) and (is_quoted or self.asset.deal.waterfall.follows_notional)

    @property
    def running_spread(self) -> float | None:
        """A tranche's spread, or None for the fair one."""
        if self.spread is not None or isinstance(self.asset, Pool) or not self.asset.deal.waterfall.follows_notional:
            return self.spread
        tranche = self.asset.deal.tranches[self.asset.deal.position(self.asset.tranche)]
        for term, value in (("step_up", tranche.step_up), ("cap", tranche.cap)):
            if value:
                raise StructraError(
                    f'{OWNER}: "{self.asset.node}" has {term}={show(value)}, but a synthetic tranche is paid one fixed '
                    f"spread. Leave {term} out, or give the Position a spread."
                )
        coupon = tranche.coupon
        if isinstance(coupon, Floating | NetWAC):
            raise StructraError(
                f'{OWNER}: "{self.asset.node}" has a floating coupon, {show(coupon)}, but a synthetic tranche is paid '
                "a fixed spread. Give it one."
            )
        return coupon or None


def as_positions(subject: Any, running: float | Mapping[str, float] | None) -> dict[str, Position]:
    """The positions, by column, that the first argument of `horizon_risk` means."""
    if isinstance(subject, Deal):
        spreads = running_spreads(OWNER, subject, running).tolist()
        return {
            subject.node(tranche.name): Position(subject[tranche.name], spread=None if math.isnan(spread) else spread)
            for tranche, spread in zip(reversed(subject.tranches), spreads, strict=True)
        }
    if running is not None:
        raise StructraError(f"{OWNER}: running applies to a Deal. In a book, give each Position its own spread.")
    if isinstance(subject, Pool):
        return {"pool": Position(subject)}
    if isinstance(subject, Holding):
        return {subject.node: Position(subject)}
    if not isinstance(subject, Mapping) or not subject:
        raise StructraError(
            f"{OWNER}: the subject is {show(subject)}; it must be a Deal, a tranche, a Pool of bonds, or a book like "
            '{"equity": Position(deal["0-3"]), "hedge": Position(deal["3-6"], -2)}.'
        )
    if TOTAL in subject:
        raise StructraError(f'{OWNER}: a position is named "{TOTAL}", which is the name of the total. Rename it.')
    positions = {
        NAME.check(OWNER, "a position's name", name): item if isinstance(item, Position) else Position(item)
        for name, item in subject.items()
    }
    deals_in_order([item.source for item in positions.values() if isinstance(item.source, Deal)])
    return positions


def refuse_terms(label: str, pool: Pool, terms: tuple[str, ...]) -> None:
    """Refuse a pool that holds tranches, or that has any of these `terms` in any of its groups."""
    if pool.holdings:
        raise NotExactError(
            f'{OWNER}: {label} holds the tranche "{pool.holdings[0].node}", which the exact method cannot revalue '
            "inside another pool. Make it a Position of a book."
        )
    for (name, group), term in itertools.product(pool.groups.items(), terms):
        if value := getattr(group, term):
            where = f' in its group "{name}"' if pool.assets.groups else ""
            raise NotExactError(
                f"{OWNER}: {label} has {term}={value if term == 'cutoff' else show(value)}{where}, which the "
                "exact method cannot honour. Leave it out."
            )
