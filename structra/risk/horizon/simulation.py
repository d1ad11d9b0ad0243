"""`horizon_risk`: real-world scenarios to a horizon, and revaluation there under the pricing measure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from structra.deals.deal import Deal
from structra.deals.pool import Pool
from structra.deals.tranche import Holding
from structra.engine.execution import check_execution
from structra.engine.plan import SCENARIOS
from structra.engine.simulation import check_result_size
from structra.engine.streams import resolve_seed
from structra.errors import StructraError, show, warn
from structra.market.hull_white import HullWhite
from structra.market.rates import DiscountCurve, as_discount_curve
from structra.market.transitions import TransitionMatrix
from structra.models.copula import CopulaModel, draw_factors
from structra.models.cycle.model import CreditCycle
from structra.models.default_model import DefaultModel
from structra.models.intensity_noise import HullWhiteIntensities
from structra.models.measure import MEASURE, MeasureChange, changes_factors
from structra.pricing.legs import SETTLEMENT
from structra.risk.horizon.book import Book, distinct_sources
from structra.risk.horizon.cycle.book import CycleBook, check_cycle, known_factors
from structra.risk.horizon.exact import resolve_book, value_exactly
from structra.risk.horizon.inner.valuation import value_by_simulation
from structra.risk.horizon.positions import OWNER, TOTAL, NotExactError, Position, as_positions
from structra.risk.horizon.rated_bonds import RatingPrices
from structra.risk.horizon.rated_book import RatedBook, refuse_other_prices
from structra.risk.horizon.request import Request, Valuation
from structra.risk.horizon.result import NOTABLE_MISS, Check, HorizonRisk
from structra.validators import MAX_YEARS, Instance, OneOf, Range, Whole

_HORIZON = Range(1e-4, MAX_YEARS, f"it must be in years, from 0.0001 (about an hour) to {MAX_YEARS}.")
_METHOD = OneOf(("exact", "simulation"))
_INNER, _USUAL_INNER = Whole(2, 100_000), 8
# An error below this share of a position's notional draws no warning.
_SLIGHT = 1e-4
_POOL_NOTE = ", under which a Pool recovers at each default and not on the promised dates"
_INTENSITIES = Instance(HullWhiteIntensities, "HullWhiteIntensities, or None for deterministic intensities")


def horizon_risk(
    subject: Deal | Pool | Holding | Mapping[str, Position | Holding | Pool],
    model: CopulaModel | CreditCycle,
    *,
    rates: HullWhite | DiscountCurve | float,
    horizon: float,
    measure: MeasureChange | None = None,
    intensities: HullWhiteIntensities | None = None,
    running: float | Mapping[str, float] | None = None,
    frequency: int = 4,
    settlement: str = "mid_period",
    scenarios: int = 100_000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    transitions: TransitionMatrix | None = None,
    spreads: Mapping[str, float | DiscountCurve] | None = None,
    method: str | None = None,
    inner_scenarios: int | None = None,
) -> HorizonRisk:
    """Draw factors, rates and defaults to the horizon in the real world, then revalue knowing all of them.

    A survivor's pricing probability of default by t is (G(t) − G(T)) / (1 − G(T)), where G is the copula's conditional
    probability of its pricing curve. A seed gives the same result whatever `workers` and `executor` are.

    Args:
        subject: A deal or one of its tranches; a pool of bonds; or a book, `{name: Position}`, which also gets the
            total `"book"`. Protection is sold on a synthetic tranche, at its fair quote. Any other is a note owned.
        model: Any copula. Its factors have one distribution under both measures, and are known at the horizon.
            Under a `CreditCycle` only their past is known, so that risk shrinks with the horizon.
        rates: A `HullWhite` model, or a curve for rates that do not move.
        horizon: In years; at most the maturity.
        measure: Carries the loans' real-world curves to the pricing measure. Without one, the two are the same.
        intensities: Makes each borrower's intensity random.
        running: For a deal, a running spread or `{tranche: spread}`; protection on those tranches is sold for a
            fair upfront.
        frequency: The bonds' payments a year. Tranches pay on their deal's dates.
        settlement: When a tranche's losses are paid, as in `price`.
        scenarios: How many to draw.
        seed: By default a fresh one, which the result records.
        workers: Threads to use; by default all cores. With an `executor`, how many chunks it runs at once.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run the chunks.
        transitions: For bonds, in place of their curves and a `measure`: each borrower defaults or changes its rating
            by this matrix, and its bonds are revalued on the new rating, as in CreditMetrics.
        spreads: With `transitions`, the spread over `rates` of each of its ratings: a continuous rate, or a curve by
            the years left.
        method: `"exact"` prices each scenario from its factors and survivors, and takes synthetic deals and bonds.
            `"simulation"` takes any deal: the engine runs on from each scenario, and a regression smooths what it
            finds. By default, the first where it can. A `Pool` is simulated only if you say so, because its
            recoveries then come when `simulate` has them, and not on the promised dates.
        inner_scenarios: For a simulation, how many ways each scenario goes on from the horizon; 8 by default.
    """
    positions, horizon = as_positions(subject, running), _HORIZON.check(OWNER, "horizon", horizon)
    scenarios, seed = SCENARIOS.check(OWNER, "scenarios", scenarios), resolve_seed(OWNER, seed)
    check_execution(OWNER, workers, executor)
    if not isinstance(model, CopulaModel | CreditCycle):
        reason = ", which draws whole lives and so cannot say what is known at a horizon" * isinstance(
            model, DefaultModel
        )
        raise StructraError(
            f"{OWNER}: model is {show(model)}{reason}; it must be a CopulaModel, such as GaussianCopula(0.3), or a "
            "CreditCycle."
        )
    if isinstance(model, CreditCycle):
        check_cycle(model, intensities=intensities, transitions=transitions, spreads=spreads)
        factors = known_factors(model, horizon)
    else:
        factors = draw_factors(model, np.random.default_rng(0), 1).shape[1]
    nodes = [*positions, TOTAL] if isinstance(subject, Mapping) else list(positions)
    check_result_size(OWNER, scenarios, 2 * len(nodes) + factors + 1, "Draw fewer scenarios, or hold fewer positions.")
    if measure is not None and changes_factors(MEASURE.check(OWNER, "measure", measure)):
        raise StructraError(
            f"{OWNER}: measure is {show(measure)}, which moves the factors, but here it must carry real-world curves "
            "to pricing curves and leave the factors alone. Use a RiskPremium."
        )
    if not isinstance(rates, HullWhite):
        rates = HullWhite(as_discount_curve(OWNER, rates, "rates"), 0.0, 0.0)
    Whole(1, 365).check(OWNER, "frequency", frequency)
    SETTLEMENT.check(OWNER, "settlement", settlement)
    if intensities is not None:
        _INTENSITIES.check(OWNER, "intensities", intensities)
    copies = _USUAL_INNER if inner_scenarios is None else _INNER.check(OWNER, "inner_scenarios", inner_scenarios)
    request = Request(
        positions=positions,
        nodes=nodes,
        model=model,
        factors=factors,
        measure=measure,
        rates=rates,
        horizon=horizon,
        scenarios=scenarios,
        seed=seed,
        workers=workers,
        executor=executor,
    )
    exact_only = {"intensities": intensities, "transitions": transitions, "spreads": spreads}
    exact_only = {name: value for name, value in exact_only.items() if value is not None}
    if method is not None and _METHOD.check(OWNER, "method", method) == "simulation":
        for name, value in exact_only.items():
            raise StructraError(
                f'{OWNER}: {name} is {show(value)}, but method="simulation" runs the engine, whose loans keep their '
                f"curves. Leave out {name}, or method."
            )
    book: Book | RatedBook | CycleBook | None = None
    try:
        if transitions is not None or spreads is not None:
            assert isinstance(model, CopulaModel)
            refuse_other_prices(positions, measure, intensities)
            book = RatedBook.resolve(positions, model, RatingPrices.of(transitions, spreads, rates, horizon), frequency)
        elif method != "simulation":
            book = resolve_book(request, intensities, frequency, settlement)
    except NotExactError as refusal:
        has_pool = any(isinstance(position.asset, Pool) for position in positions.values())
        if method or exact_only or has_pool:
            remedy = f"leave out {' and '.join(exact_only)}, and " * bool(exact_only) + 'use method="simulation"'
            raise StructraError(f"{refusal} Or {remedy}{_POOL_NOTE * has_pool}.") from None
    if book is None:
        valuation = value_by_simulation(request, copies, frequency, settlement)
        assert valuation.check is not None
        _warn_if_rough(risk := _result(request, valuation, "simulation"), valuation.check)
        return risk
    if inner_scenarios is not None:
        warn(f'{OWNER}: inner_scenarios has no effect on the exact method. Leave it out, or give method="simulation".')
    return _result(request, value_exactly(request, book), "exact")


def _result(request: Request, valuation: Valuation, method: str) -> HorizonRisk:
    (amounts, drivers, terms, check), index = valuation, pd.RangeIndex(request.scenarios, name="scenario")
    if len(request.nodes) > len(terms):
        terms.loc[TOTAL, ["value_today", "value_today_error"]] = terms[["value_today", "value_today_error"]].sum()
    nodes = pd.Index(request.nodes, name="node")
    values, default_losses = (pd.DataFrame(part.T, index, nodes, copy=False) for part in amounts)
    return HorizonRisk(
        values=values,
        default_losses=default_losses,
        discount_factors=pd.Series(drivers[0], index, name="discount_factor", copy=False),
        factors=pd.DataFrame(drivers[1:].T, index, pd.RangeIndex(request.factors, name="factor"), copy=False),
        positions=terms,
        horizon=request.horizon,
        seed=request.seed,
        model=request.model,
        measure=request.measure,
        deals=tuple(source for source in distinct_sources(request.positions) if isinstance(source, Deal)),
        method=method,
        check=check,
    )


def _warn_if_rough(risk: HorizonRisk, check: Check) -> None:
    """Of the positions whose error is large in all the scenarios, or in the worst hundredth."""
    notionals, rough = risk.positions["notional"].abs(), {}
    for column, (node, notional) in enumerate(notionals.fillna(notionals.max()).items()):
        values = risk.values[node].to_numpy()
        shortfall = values.mean() - values[values <= np.quantile(values, 0.01)].mean()
        for where, error, beside, size in (
            ("its worst 1% of scenarios", check.errors(column, values, 0.99)[2], "an expected shortfall", shortfall),
            ("a typical scenario", check.typical(column), "a standard deviation", values.std()),
        ):
            if error > max(NOTABLE_MISS * size, _SLIGHT * notional):
                rough[node] = f'"{node}" may be off by {error:.3g} in {where}, beside {beside} of {size:.3g}'
    if rough:
        first, *others = rough
        likewise = f" The values of {show(others)} are rough too." * bool(others)
        warn(
            f"{OWNER}: the simulated value of {rough[first]}.{likewise} Mind var_error and es_error. More scenarios, "
            "or more inner_scenarios, reduce them."
        )
