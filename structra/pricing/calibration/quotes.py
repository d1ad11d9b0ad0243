"""Market quotes of a deal's tranches."""

from collections.abc import Iterable
from typing import final

import attrs
import numpy as np
import pandas as pd
from attrs.validators import optional

from structra.arrays import FloatArray, IntArray
from structra.deals.deal import Deal
from structra.errors import StructraError, show
from structra.pricing.legs import UPFRONT
from structra.validators import COUPON, NAME, Instance, Range

BASIS_POINT = 1e-4
ALLOWED_MISS = Range(0, 0.1, "it must be a yearly spread above 0 and below 0.1: write 0.5 bp as 0.00005.", "()")
# A tranche that is lost at once earns no premium, and its spread must stay finite.
_LEAST_ANNUITY = 1e-14


@final
@attrs.frozen
class Quote:
    """What protection on a tranche costs: a yearly `spread`, and perhaps an `upfront` share of its notional.

    `tranche` is its name in the deal, `"3-6"`, or in the graph, `"itraxx/3-6"`. On a deal with a `trade_date`, the
    upfront is clean, as the market quotes it.
    """

    tranche: str = attrs.field(validator=NAME)
    spread: float = attrs.field(kw_only=True, validator=COUPON)
    upfront: float | None = attrs.field(default=None, kw_only=True, validator=optional(UPFRONT))

    @property
    def name(self) -> str:
        """How messages call it."""
        return self.tranche


_QUOTE = Instance(Quote, 'a Quote, such as Quote("3-6", spread=0.004159)')


@final
@attrs.frozen(eq=False)
class Quotes:
    """A deal's quotes as arrays, junior first. `rows` count its tranches from the bottom, as `price` lists them."""

    nodes: pd.Index
    rows: IntArray
    spreads: FloatArray
    upfronts: FloatArray
    has_upfront: np.ndarray

    @staticmethod
    def of(owner: str, deal: Deal, quotes: Iterable[Quote]) -> "Quotes":
        by_row: dict[int, Quote] = {}
        for quote in quotes if isinstance(quotes, Iterable) else [quotes]:
            name = _QUOTE.check(owner, "a quote", quote).tranche.removeprefix(deal.node(""))
            row = len(deal.tranches) - 1 - deal.position(name)
            if row in by_row:
                raise StructraError(f'{owner}: tranche "{name}" is quoted twice. Keep one quote, such as the mid.')
            by_row[row] = quote
        if not by_row:
            raise StructraError(f"{owner}: quotes is {show(quotes)}; give at least one Quote.")
        rows = sorted(by_row)
        return Quotes(
            pd.Index([deal.node(deal.tranches[-1 - row].name) for row in rows], name="node"),
            np.array(rows),
            np.array([by_row[row].spread for row in rows], dtype=float),
            np.array([by_row[row].upfront or 0 for row in rows], dtype=float),
            np.array([by_row[row].upfront is not None for row in rows]),
        )

    def values(self, annuity: FloatArray, protection: FloatArray) -> FloatArray:
        """What each contract is worth to the buyer of protection, from the quoted tranches' legs (..., quotes)."""
        return protection - self.spreads * annuity - self.upfronts

    def residuals(self, annuity: FloatArray, protection: FloatArray) -> pd.Series:
        """Model less market: in upfront for a quote that has one, else in spread."""
        worth = np.where(self.has_upfront, self.values(annuity, protection), self._in_spread(annuity, protection))
        return pd.Series(worth, self.nodes, name="residual")

    def sizes(self, annuity: FloatArray) -> FloatArray:
        """What each quote charges in all, and at least 1 bp a year, in the unit of its residual."""
        annuity = np.maximum(annuity, _LEAST_ANNUITY)
        return np.maximum(self.spreads + self.upfronts / annuity, BASIS_POINT) * np.where(self.has_upfront, annuity, 1)

    def missed(self, annuity: FloatArray, protection: FloatArray, allowed_miss: float | FloatArray) -> str:
        """A sentence on the quotes that are missed by more than this running spread; empty if none is."""
        misses = self._in_spread(annuity, protection)
        listed = ", ".join(
            f'"{self.nodes[i]}" by {misses[i] / BASIS_POINT:+,.2f} bp'
            for i in np.flatnonzero(np.abs(misses) > allowed_miss)
        )
        return listed and f"the quotes cannot all be met. In running spread, the closest fit misses {listed}."

    def _in_spread(self, annuity: FloatArray, protection: FloatArray) -> FloatArray:
        return self.values(annuity, protection) / np.maximum(annuity, _LEAST_ANNUITY)
