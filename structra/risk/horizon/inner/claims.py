"""What each position is paid in the engine's scenarios, and what that is worth today."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order
from structra.deals.pool import Pool
from structra.deals.priority.waterfall import Priority
from structra.deals.tranche import Tranche
from structra.engine.chunk import Chunk
from structra.engine.coupon_rates import floating_coupons
from structra.engine.execution import map_chunks
from structra.engine.plan import Plan
from structra.engine.walk import DealFlows
from structra.errors import StructraError
from structra.market.rates import DiscountCurve, follows_paths
from structra.pricing.legs import Legs
from structra.pricing.losses.integration import Integral
from structra.pricing.monte_carlo import accruing, note_last_recoveries, protected_flows
from structra.risk.horizon.book import Line, struck
from structra.risk.horizon.positions import OWNER, Position

# From dates, to what 1 paid on each is worth, (dates, scenarios or 1): in the market, and along the rates' path.
Worth = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


@final
@attrs.frozen(eq=False)
class Claim:
    """The cash of a deal's `part`, a tranche or its pool; or, with today's `legs`, protection on a tranche."""

    deal: Deal
    part: str
    face: float
    legs: Legs | None = None
    moves_with_rates: bool = attrs.field(init=False)

    @moves_with_rates.default
    def _moves_with_rates(self) -> bool:
        return any(
            any(map(follows_paths, floating_coupons(deal))) or any(group.prepayment_model for group in deal.loan_groups)
            for deal in deals_in_order([self.deal])
        )

    @staticmethod
    def of(name: str, position: Position, discount: DiscountCurve, frequency: int, settlement: str) -> "Claim":
        if isinstance(asset := position.asset, Pool):
            return Claim(_passed_through(name, asset, frequency), "pool", asset.balance)
        deal, face = asset.deal, asset.deal.faces[asset.tranche]
        if not position.is_protection:
            return Claim(deal, asset.tranche, face)
        if (tranche := deal.tranches[deal.position(asset.tranche)]).notional:
            raise StructraError(
                f'{OWNER}: "{asset.node}" is an interest-only strip, with no principal to protect. Give it no spread '
                "or upfront, and its cash is valued."
            )
        return Claim(deal, tranche.name, face, accruing(Legs.of_deal(OWNER, deal, discount, settlement), deal, tranche))

    @property
    def dates(self) -> FloatArray:
        """Each period's end; and for protection, then each period's middle."""
        dates = self.deal.dates
        return dates[1:] if self.legs is None else np.append(dates[1:], (dates[:-1] + dates[1:]) / 2)

    def value(self, flows: DealFlows, recovered: dict[str, FloatArray], worth: Worth, today: FloatArray) -> FloatArray:
        """(2, scenarios), per unit: the cash and nothing; or the annuity and the protection.

        `today` is the price of 1 paid on each of `dates`.
        """
        market, path = worth(self.dates)
        if not self.moves_with_rates:  # The path would only add noise, for the sake of another position's coupons.
            path = market
        if self.legs is None:
            own = flows.nodes[self.deal.node(self.part)]
            cash = own.interest + own.principal
            if self.part == "pool":
                cash += flows.pool.recovery
            value = (cash * path).sum(axis=0) / self.face
            return np.array([value, np.zeros(len(value))])
        legs, (retired, ending, lost) = self.legs, protected_flows(flows, self.part, recovered)
        at_end, at_middle = np.split(path / today[:, None], 2)
        forgone = legs.premium @ ((retired + ending) * at_end) - legs.accrual @ (ending * at_middle)
        whole = legs.premium @ np.split(market / today[:, None], 2)[0]
        protection = legs.payout @ (lost * (at_middle if legs.accrual.any() else at_end))
        return np.array([whole - forgone / self.face, protection / self.face])


def _passed_through(name: str, pool: Pool, frequency: int) -> Deal:
    try:
        whole = [Tranche("all", share=1)]
        return Deal(f"{name} (a position)", pool, whole, frequency=frequency, waterfall=Priority.sequential())
    except StructraError as refusal:
        raise StructraError(
            f'{OWNER}: "{name}" is a Pool, which is simulated as a deal of one tranche with no dates. To give it other '
            f"terms, build that Deal yourself and hold its tranche. {refusal}"
        ) from None


@final
@attrs.frozen(eq=False)
class Claims:
    """A book's, with the prices today of 1 paid on each one's dates."""

    each: list[Claim]
    prices: list[FloatArray]

    @property
    def deals(self) -> list[Deal]:
        return list({id(claim.deal): claim.deal for claim in self.each}.values())

    def walk(self, deals: Iterable[DealFlows], worth: Worth, legs: FloatArray) -> Iterator[DealFlows]:
        """Pass on each deal's flows, and fill in `legs`, (claims, 2, scenarios), from them."""
        recovered: dict[str, FloatArray] = {}
        for flows in deals:
            if flows.deal.trade_date is not None:
                note_last_recoveries(flows, recovered)
            for row, claim in enumerate(self.each):
                if claim.deal.name == flows.deal.name:
                    legs[row] = claim.value(flows, recovered, worth, self.prices[row])
            yield flows

    def strike(
        self, positions: dict[str, Position], plan: Plan, discount: DiscountCurve, workers: int | None, executor: Any
    ) -> tuple[list[Line], pd.DataFrame]:
        """As `Book.strike`, on the scenarios that `price` would simulate."""
        parts = list(map_chunks(_moments, (self, plan, discount), plan.chunks, workers=workers, executor=executor))
        sizes, means, products = (np.array(each) for each in zip(*parts, strict=True))
        mean = np.average(means, axis=0, weights=sizes)
        products = products.sum(axis=0) + np.einsum("k,kci,kcj->cij", sizes, means - mean, means - mean)
        variances, axes = np.linalg.eigh(products)
        errors = np.sqrt(np.maximum(variances, 0) / plan.scenarios / (plan.scenarios - 1 or math.nan))
        deviations = (axes * errors[:, None, :]).swapaxes(1, 2)
        lines = [
            (Line(row, 0, position.size * position.face), Integral(mean[row, :, None], deviations[row, ..., None]))
            for row, position in enumerate(positions.values())
        ]
        return struck(positions, lines)


def _moments(job: tuple[Claims, Plan, DiscountCurve], index: int) -> tuple[int, FloatArray, FloatArray]:
    """A chunk's size, its legs' means, and the sums of the products of their deviations."""
    claims, plan, discount = job
    chunk = Chunk(plan, index)

    def worth(dates: FloatArray) -> tuple[FloatArray, FloatArray]:
        market = discount.factor(dates)[:, None]
        if plan.rates is None:
            return market, market
        # Rates are drawn at the periods' ends, so a middle takes its end's surprise.
        ends = dates[: np.argmax(dates) + 1]
        surprise = chunk.discount_factors(ends, ends) / market[: len(ends)]
        return market, market * np.tile(surprise, (len(dates) // len(ends), 1))

    legs = np.empty((len(claims.each), 2, chunk.size))
    for _ in claims.walk(chunk.walk(), worth, legs):
        pass
    means = legs.mean(axis=2)
    legs -= means[..., None]
    return chunk.size, means, np.einsum("cis,cjs->cij", legs, legs)
