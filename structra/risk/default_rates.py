"""The defaults that a tranche must withstand to earn each rating, beside those that it can."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.columns import Coded, group_rows
from structra.deals.deal import Deal
from structra.deals.graph import rebuild
from structra.deals.pool import Assets, Pool
from structra.deals.table import LEVEL
from structra.engine.chunk import Chunk
from structra.engine.execution import check_execution, map_chunks
from structra.engine.plan import Plan
from structra.engine.projection import projection
from structra.engine.results.result import Simulation
from structra.engine.results.statistics import Distribution
from structra.engine.simulation import check_result_size
from structra.errors import StructraError, warn
from structra.market.curves import NO_DEFAULTS, CreditCurve
from structra.market.prepayment_model import PrepaymentModel
from structra.market.ratings import RatingScale, as_rating_scale
from structra.models.copula import post_stratified
from structra.risk.break_even import break_even
from structra.risk.discounted_loss import average_lives
from structra.risk.nodes import SIMULATION, product_index, question_odds
from structra.validators import NAME, TERM, OneOf, in_order

_OWNER = "scenario_default_rates"
_FEWEST_BEYOND = 5
_COLUMNS = ["horizon", "confidence", "scenario_default_rate", "scenario_default_rate_error", "break_even_default_rate"]


def scenario_default_rates(
    result: Simulation,
    ratings: str | Sequence[str] | None = None,
    *,
    rating_scale: RatingScale | None = None,
    horizon: float | None = None,
    on: str = "loss",
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """A row for each tranche of the simulated deals and each rating. Rates are lifetime defaults over the first pool.

    Where a deal buys loans, they count among both the defaults and the pool.

    `scenario_default_rate` is the pool's at the rating's `confidence`, which is 1 less its default probability at
    `horizon`. `break_even_default_rate` is the pool's at the tranche's `break_even`, and `cushion` is that less the
    first. A rate with under five scenarios beyond it is NaN, with a warning. The scenarios are drawn again.

    Args:
        result: What `simulate` returned.
        ratings: By default the whole scale.
        rating_scale: By default `RatingScale.moodys()`.
        horizon: The years at which the scale is read; by default the pool's average life with no defaults.
        on: What a tranche must escape, as in `break_even`: a `"loss"` of principal, or a `"shortfall"` of interest.
        workers: Threads to use, as in `simulate`.
        executor: An executor or a Dask `Client` to run the scenarios, as in `simulate`.
    """
    plan = SIMULATION.check(_OWNER, "result", result).plan
    check_execution(_OWNER, workers, executor)
    OneOf(("loss", "shortfall")).check(_OWNER, "on", on)
    scale, roots = as_rating_scale(_OWNER, rating_scale), list({deal.name: deal for deal in result.deals}.values())
    names = list(scale.curves) if ratings is None else in_order(_OWNER, ratings)
    curves = {NAME.check(_OWNER, "a rating", name): scale[name] for name in names}
    if not curves:
        raise StructraError(f"{_OWNER}: ratings is empty. Name at least one, or leave it out.")
    horizon = None if horizon is None else TERM.check(_OWNER, "horizon", horizon)
    check_result_size(_OWNER, plan.scenarios, len(roots) + 2, "Simulate fewer scenarios.")
    question_odds(_OWNER, plan)
    merged = rebuild(roots, _merge_loans)  # The search projects each deal some hundred times.
    withstood = [_break_even_defaults(deal, on) for deal in merged]
    lives = average_lives(_OWNER, merged)

    chunks = list(map_chunks(_of_chunk, (plan, roots), plan.chunks, workers=workers, executor=executor))
    rates, factors = np.hstack([chunk[0] for chunk in chunks]), np.vstack([chunk[1] for chunk in chunks])
    weights = None if chunks[0][2] is None else np.concatenate([chunk[2] for chunk in chunks])
    by_state = post_stratified(plan.model, factors) if weights is None else None
    rows: dict[tuple[str, str], tuple[float, ...]] = {}
    unseen: dict[str, float] = {}
    for deal, defaults, limits in zip(roots, rates, withstood, strict=True):
        years = horizon or lives[deal.node("pool")]
        chances = {name: float(curve.default_probability(years)) for name, curve in curves.items()}
        needed = dict(zip(chances, _quantiles(defaults, weights, by_state, list(chances.values())), strict=True))
        unseen |= {name: chances[name] for name, (rate, _) in needed.items() if math.isnan(rate)}
        for node, limit in limits.items():
            rows |= {(node, name): (years, 1 - chances[name], *needed[name], limit) for name in curves}
    if unseen:
        least = min((chance for chance in unseen.values() if chance), default=0.0)
        remedy = f"Simulate {_FEWEST_BEYOND / least:,.0f} scenarios or more, use a FactorShift, or" if least else "So"
        warn(
            f"{_OWNER}: too few scenarios are bad enough to show the default rate of {', '.join(unseen)}, which is "
            f"NaN. {remedy} leave them out of ratings."
        )
    index = product_index(node=[node for limits in withstood for node in limits], rating=list(curves))
    table = pd.DataFrame(list(rows.values()), index, _COLUMNS)
    return table.assign(cushion=table["break_even_default_rate"] - table["scenario_default_rate"])


def _quantiles(
    rates: FloatArray, weights: FloatArray | None, by_state: FloatArray | None, chances: list[float]
) -> list[tuple[float, float]]:
    """The rates that are passed with these chances, and their errors."""
    distribution = Distribution.of(rates, weights)
    truer = None if by_state is None else Distribution.of(rates, by_state)
    worst = np.argsort(rates)[-_FEWEST_BEYOND:]
    rarest = (_FEWEST_BEYOND if weights is None else weights[worst].sum()) / len(rates)
    found: list[tuple[float, float]] = []
    for chance in chances:
        if chance == 1:  # A rating that is sure to default asks for nothing.
            found.append((0.0, 0.0))
        else:
            found.append(distribution.tail(1 - chance, truer)[0] if chance >= rarest > 0 else (math.nan, math.nan))
    return found


def _of_chunk(job: tuple[Plan, list[Deal]], number: int) -> tuple[FloatArray, FloatArray, Any]:
    plan, roots = job
    chunk, rates = Chunk(plan, number), {deal.name: np.empty(0) for deal in roots}
    for walked in chunk.walk():
        if walked.deal.name in rates:
            rates[walked.deal.name] = _default_rate(walked.deal, walked.columns("pool"))
    return np.array(list(rates.values())), chunk.factors, chunk.weights


def _default_rate(deal: Deal, pool: Mapping[str, FloatArray]) -> Any:
    """Over the first pool alone, a rate could pass 1, and would fall where bad times stop the purchases."""
    bought = pool["purchased"].sum(axis=0) if deal.buying else 0.0
    return pool["defaults"].sum(axis=0) / (deal.pool.balance + bought)


def _break_even_defaults(deal: Deal, on: str) -> dict[str, float]:
    def defaults(rate: float) -> float:
        flows = projection(_OWNER, [deal], CreditCurve.from_annual_default_rate(rate), journal=False)
        return float(_default_rate(deal, flows.columns[deal.node("pool")]).item())

    rates = break_even(deal, on=on)["annual_default_rate"]
    return {str(node): rate if math.isnan(rate) else defaults(rate) for node, rate in rates.items()}


def _merge_loans(deal: Deal) -> Deal:
    """The deal with one loan for all those that pay alike. On any one curve, it has the same projection."""
    pool = deal.pool
    if not len(pool.loans):
        return deal
    if not pool.assets.groups:
        return attrs.evolve(deal, pool=attrs.evolve(pool, assets=_merged(pool, pool.holdings)))
    pairs = zip(pool.assets.groups, pool.groups.values(), strict=True)
    groups = [attrs.evolve(group, assets=_merged(with_terms, ())) for group, with_terms in pairs]
    return attrs.evolve(deal, pool=attrs.evolve(pool, assets=[*groups, *pool.holdings]))


def _merged(pool: Pool, holdings: Any) -> Assets:
    """Flows are linear in the coupon, unless payments are level or prepayments follow it, and in the recovery, unless
    advances cap the loss. A haircut needs the ratings.
    """
    loans = pool.loans
    terms = [loans.maturity, loans.amortization, loans.interest_only, loans.amortization_term, loans.floating.codes]
    by_coupon = (loans.amortization == LEVEL) | isinstance(pool.prepayment, PrepaymentModel)
    terms += [loans.coupon * by_coupon, loans.age * bool(pool.prepayment), loans.rating.codes]
    kind, first = group_rows(*terms, loans.recovery_model.codes, loans.recovery * pool.advances)
    balance = np.bincount(kind, loans.balance).astype(float)
    means = {name: np.bincount(kind, loans.balance * getattr(loans, name)) / balance for name in ("coupon", "recovery")}
    merged = loans.take(first).with_risk(NO_DEFAULTS)
    return Assets(attrs.evolve(merged, balance=balance, obligor=Coded.constant(None, len(first)), **means), holdings)
