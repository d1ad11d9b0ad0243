"""Implied ratings, and a CDO as the ratings of its holdings alone would show it."""

import datetime
import itertools
from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.coupons import NetWAC
from structra.deals.deal import Deal
from structra.deals.groups import opening_day
from structra.deals.loan import Loan
from structra.deals.pool import Pool
from structra.deals.tranche import Holding
from structra.deals.waterfall import WriteDown
from structra.engine.execution import check_execution
from structra.engine.importance_sampling import choose_shift
from structra.engine.plan import Plan, loans_under
from structra.engine.results.result import Simulation
from structra.engine.simulation import run_plan
from structra.errors import StructraError, show, suggest, warn
from structra.market.curves import CreditCurve
from structra.market.day_counts import STANDARD, as_days, year_fraction
from structra.market.ratings import RatingScale, as_rating_scale
from structra.market.recovery import Recovery
from structra.models.default_model import DefaultModel
from structra.models.measure import FactorShift
from structra.risk.discounted_loss import average_lives, discounted_losses
from structra.risk.nodes import SIMULATION, chosen_nodes, product_index, question_odds
from structra.validators import FRACTION, LEVEL, NAME, SHARE, TERM, Instance, OneOf

_MEANS = ["default_probability", "default_probability_error", "expected_loss", "expected_loss_error"]


@final
@attrs.frozen
class RatingRule:
    """A tranche earns the best rating whose bonds are, over the horizon, at least as risky as it is."""

    owner: str
    scale: RatingScale
    horizon: float | None
    severity: float | None
    discounted: bool = False

    @staticmethod
    def of(owner: str, rating_scale: Any, horizon: float | None, severity: float | None) -> "RatingRule":
        return RatingRule(
            owner,
            as_rating_scale(owner, rating_scale),
            None if horizon is None else TERM.check(owner, "horizon", horizon),
            None if severity is None else SHARE.check(owner, "severity", severity),
        )

    @property
    def statistic(self) -> str:
        """What is rated."""
        if self.discounted:
            return "discounted_loss"
        return "default_probability" if self.severity is None else "expected_loss"

    def years(self, deal: Deal, node: str) -> float:
        """A tranche that is due before its deal ends is set beside bonds that are as short."""
        final = next(tranche.legal_final for tranche in deal.tranches if deal.node(tranche.name) == node)
        return self.horizon or (deal.term if final is None else min(deal.timetable.years_to(final), deal.term))

    def limit(self, rating: str, years: float) -> float:
        """The most of `statistic` that a tranche can have and keep `rating`."""
        curve = self.scale[NAME.check(self.owner, "a rating", rating)]
        return (self.severity or 1.0) * float(curve.default_probability(years))

    def rate(self, values: FloatArray, years: float) -> list[str]:
        names = list(self.scale.curves)
        limits = np.array([self.limit(name, years) for name in names])
        for better in np.flatnonzero(np.diff(limits) < 0)[:1]:
            raise StructraError(
                f'{self.owner}: on rating_scale, "{names[better + 1]}" is safer at {years:g} years than '
                f'"{names[better]}", which comes before it. List the ratings best first.'
            )
        names.append(f"below {names[-1]}")
        return [names[place] for place in np.searchsorted(limits, values * (1 - 1e-12))]

    def question_ties(self) -> None:
        """Of ratings that share a curve, the first always wins. Those sure to default, like Ca and C, are one."""
        for (better, curve), (worse, other) in itertools.pairwise(self.scale.curves.items()):
            if curve == other and curve.default_probability(1) < 1:
                warn(
                    f'{self.owner}: on rating_scale, "{better}" and "{worse}" have one curve, so a tranche gets the '
                    "best of such ratings, which flatters it. Give a scale with a curve for each rating, such as "
                    "RatingScale.from_transitions without notches=True."
                )
                return

    def table(
        self, result: Simulation, summary: pd.DataFrame, lives: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """`summary`, whose rows are tranches of `result`, with their ratings. `lives` are their own horizons."""
        value, error = summary[self.statistic].to_numpy(), summary[f"{self.statistic}_error"].to_numpy()
        # The score interval of a count, which stays open when few scenarios, or none, have a loss.
        one_scenario = np.divide(error**2, value, out=np.full(len(value), 1 / result.scenarios), where=value > 0)
        middle, reach = value + 2 * one_scenario, 2 * np.hypot(error, one_scenario)
        ranges = np.column_stack([value, np.nan_to_num(middle - reach), np.nan_to_num(middle + reach, nan=np.inf)])
        # Small losses from late interest say nothing of the losses of principal that the run has not seen.
        unseen = summary["default_probability"].to_numpy() == 0
        ranges[unseen, 2] = np.maximum(ranges[unseen, 2], value[unseen] + 4 / result.scenarios)
        terms = [lives[node] if lives else self.years(result.flows.deal_of(node), node) for node in summary.index]
        rows = [[years, *self.rate(row, years)] for years, row in zip(terms, ranges, strict=True)]
        ratings = pd.DataFrame(rows, summary.index, ["horizon", "rating", "best_rating", "worst_rating"])
        return pd.concat([summary, ratings], axis=1)


def implied_ratings(
    result: Simulation,
    *,
    rating_scale: RatingScale | None = None,
    horizon: float | None = None,
    severity: float | None = None,
    on: str | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """A row for each tracked tranche, with the best rating whose default probability is at least the tranche's.

    `best_rating` and `worst_rating` are those within about two standard errors. A tranche that is riskier than the
    whole scale is, for example, `"below Ba"`. An interest-only strip has no principal to lose, and no row.

    A term or an average life includes any years that reinvestment adds. Prepayment that follows interest rates takes
    the forward rates for that life. In a discounted loss, all cash counts: deferred interest is no loss if it earns
    the coupon and is paid in the end, and a residual offsets the equity's losses.

    Args:
        result: What `simulate` returned. A scale holds real-world rates over good times and bad, so there is a warning
            under a `CreditCycle` with a given `path`, and under a measure that changes curves.
        rating_scale: By default `RatingScale.moodys()`. Ratings come back in the scale's own symbols.
        horizon: The years at which the scale is read; by default the term of the tranche's deal, or its legal final
            if that is sooner.
        severity: What the scale's bonds lose when they default. Without `on`, giving it rates on the undiscounted
            expected loss.
        on: `"discounted_loss"` rates the mean share of a tranche's value that is not paid, discounted at its coupon.
            `horizon` is then by default its average life with no defaults, and `severity` the scale's. The scenarios
            are drawn again, and `default_probability_rating` is the rating that this call gives without `on` and
            `severity`.
        workers: Threads to use, as in `simulate`.
        executor: An executor or a Dask `Client` to run the scenarios, as in `simulate`.
    """
    SIMULATION.check("implied_ratings", "result", result)
    rule = RatingRule.of("implied_ratings", rating_scale, horizon, severity)
    check_execution("implied_ratings", workers, executor)
    funded = {node for deal in result.plan.deals for node in deal.funded_nodes}
    tranches = [node for node in result.nodes if node in funded]
    if not tranches:
        raise StructraError(
            "implied_ratings: the simulation tracked only pools or strips, which have no rating. Track a tranche."
        )
    question_odds(rule.owner, result.plan)
    rule.question_ties()
    summary = result.summary().loc[tranches, _MEANS]
    if on is None:
        return rule.table(result, summary)
    OneOf(("discounted_loss",)).check(rule.owner, "on", on)
    summary[[on, f"{on}_error"]] = discounted_losses(result, tranches, workers, executor)
    lives = average_lives(rule.owner, result.deals) if horizon is None else None
    table = attrs.evolve(rule, severity=severity or rule.scale.severity, discounted=True).table(result, summary, lives)
    return table.assign(default_probability_rating=attrs.evolve(rule, severity=None).table(result, summary)["rating"])


def ratings_only(
    result: Simulation,
    model: DefaultModel,
    *,
    recovery: float | Recovery,
    ratings: Mapping[str, str] | None = None,
    sector: str | None = None,
    rating_scale: RatingScale | None = None,
    horizon: float | None = None,
    severity: float | None = None,
    level: float = 0.99,
    measure: FactorShift | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """The simulated deals that hold tranches, seen two ways: a row for each of their tranches and each `view`.

    `"look_through"` is `result`. In `"ratings_only"`, each tranche held is a corporate bond of the same rating,
    balance and coupon, repaid at its deal's term or by its legal final. It is simulated with the seed and as many
    scenarios as `result`. The columns are `implied_ratings`', with `var` and `es` at `level`.

    Args:
        result: What `simulate` returned for a CDO, or for a list of them.
        model: How the bonds default together.
        recovery: What a bond recovers.
        ratings: `{node: rating}` for holdings that are not to have their implied ratings.
        sector: The bonds' sector, if `model` needs one.
        rating_scale: By default `RatingScale.moodys()`. A holding below it keeps its simulated default probability,
            with a warning.
        horizon: The years at which the scale is read, as in `implied_ratings`.
        severity: Rates on expected loss, as in `implied_ratings`.
        level: The confidence of `var` and `es`.
        measure: A `FactorShift` for the bonds' simulation.
        workers: Threads to use, as in `simulate`.
        executor: An executor or a Dask `Client` to run the scenarios, as in `simulate`.
    """
    owner = "ratings_only"
    SIMULATION.check(owner, "result", result)
    LEVEL.check(owner, "level", level)
    check_execution(owner, workers, executor)
    rule = RatingRule.of(owner, rating_scale, horizon, severity)
    if not isinstance(recovery, Recovery):
        FRACTION.check(owner, "recovery", recovery)
    if measure is not None and not isinstance(measure, FactorShift):
        raise StructraError(
            f"{owner}: measure is {show(measure)}, but ratings set the bonds' curves. Give a FactorShift."
        )
    cdos = list({deal.name: deal for deal in result.deals if deal.pool.holdings}.values())
    if not cdos:
        raise StructraError(f"{owner}: none of the simulated deals holds a tranche. Simulate the CDO that holds them.")
    nodes = [node for deal in cdos for node in deal.funded_nodes]
    nodes = chosen_nodes(owner, result, [node for node in nodes if node in result.nodes] or nodes)
    question_odds(owner, result.plan)
    rule.question_ties()
    summary = result.summary(level).drop(columns=["balance", "mode"])
    holdings = {holding.node: holding for deal in cdos for holding in deal.pool.holdings}
    curves = _bond_curves(rule, result, summary, holdings, {} if ratings is None else ratings)
    bonds = {node: _as_bond(holdings[node], curve, recovery, sector) for node, curve in curves.items()}

    def flattened(deal: Deal) -> Deal:
        pool = deal.pool.with_loans(loans_under(owner, deal, result.measure)) if deal.loan_groups else deal.pool
        held = tuple(holding.fraction * bonds[holding.node]["bond"] for holding in deal.pool.holdings)
        return attrs.evolve(deal, pool=attrs.evolve(pool, assets=attrs.evolve(pool.assets, holdings=held)))

    flat = [flattened(deal) for deal in cdos]
    plan = Plan.build(owner, flat, model, scenarios=result.scenarios, seed=result.seed, measure=measure)
    as_bonds = run_plan(choose_shift(owner, plan, workers, executor), tuple(nodes), workers=workers, executor=executor)
    views = {
        "look_through": rule.table(result, summary.loc[nodes]),
        "ratings_only": rule.table(as_bonds, as_bonds.summary(level)[summary.columns]),
    }
    return pd.concat(views).swaplevel().reindex(product_index(node=nodes, view=list(views)))


def _bond_curves(
    rule: RatingRule, result: Simulation, summary: pd.DataFrame, holdings: dict[str, Holding], given: Mapping[str, str]
) -> dict[str, CreditCurve]:
    Instance(Mapping, 'a mapping like {"rmbs/mezzanine": "Baa"}').check(rule.owner, "ratings", given)
    curves, off_scale = {}, []
    for node, rating in given.items():
        if node not in holdings:
            raise StructraError(
                f"{rule.owner}: ratings names {show(node)}, which is not held. {suggest(node, holdings)}"
            )
        curves[node] = rule.scale[NAME.check(rule.owner, "a rating", rating)]
    if unrated := [node for node in holdings if node not in given]:
        implied = rule.table(result, summary.loc[chosen_nodes(rule.owner, result, unrated)])
        for node, rating, probability in zip(unrated, implied["rating"], implied["default_probability"], strict=True):
            if rating in rule.scale.curves:
                curves[node] = rule.scale[rating]
            else:
                years = float(holdings[node].deal.timetable.times[_periods_due(holdings[node])])
                curves[node] = CreditCurve.from_cumulative({years: min(probability, 1.0)})
                off_scale.append(f'"{node}", is {rating}')
    if off_scale:
        warn(
            f"{rule.owner}: {len(off_scale)} of {len(holdings)} holdings are off the rating scale (the first, "
            f"{off_scale[0]}), so their bonds keep their simulated default probabilities. Pass a longer rating_scale, "
            "or their ratings."
        )
    return curves


def _periods_due(holding: Holding) -> int:
    """The payment of its deal by which a holding is due."""
    deal = holding.deal
    final = deal.tranches[deal.position(holding.tranche)].legal_final
    return deal.timetable.periods if final is None else deal.timetable.paid_by(final)


def _as_bond(holding: Holding, curve: CreditCurve, recovery: float | Recovery, sector: str | None) -> Deal:
    """A deal that passes one bond through, so that the holder's terms for its own loans do not touch it."""
    deal, position = holding.deal, holding.deal.position(holding.tranche)
    held = deal.tranches[position]
    if (
        held.notional
        or held.cap
        or any(isinstance(c, NetWAC) for c in held.coupons)
        or any(s.pool_below for s in held.step_up)
    ):
        raise StructraError(
            f'ratings_only: the interest of "{holding.node}" depends on its pool, so no corporate bond stands for it. '
            "Compare a CDO that holds only tranches with balances and plain coupons."
        )
    if deal.trade_date is not None:
        raise StructraError(
            f'ratings_only: "{holding.node}" is a swap with the trade_date {deal.trade_date}, so no corporate bond '
            "stands for it. Build the deals without a trade_date."
        )
    periods, cutoff = _periods_due(holding), None
    years = float(deal.timetable.times[periods])
    if (dates := deal.payment_dates) is not None:
        # The first collection is as long as the first period, so that the bond is at risk for its whole term.
        cutoff = dates.first_payment.replace(day=1) - max(dates.first_payment - dates.closing, datetime.timedelta(2))
        first = float(year_fraction(STANDARD, opening_day(cutoff), as_days(dates.first_payment.replace(day=1))))
        years = first + (periods - 1) / deal.frequency
    bond = Loan(balance=deal.balances[position], maturity=years, curve=curve, recovery=recovery, sector=sector)
    note = attrs.evolve(held, name="bond", share=1, balance=None, interest_on_shortfall=False, legal_final=None)
    terms: dict[str, Any] = {"frequency": deal.frequency, "payment_dates": deal.payment_dates}
    return Deal(holding.node, Pool([bond], cutoff=cutoff), [note], waterfall=WriteDown(excess_spread=False), **terms)
