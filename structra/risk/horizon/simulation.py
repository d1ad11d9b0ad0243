"""`horizon_risk`: real-world scenarios to a horizon, and revaluation there under the pricing measure."""

from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.loan import SAME_DATE
from structra.deals.pool import Pool
from structra.deals.tranche import Holding
from structra.engine.execution import check_execution, chunk_rows, map_chunks
from structra.engine.plan import SCENARIOS
from structra.engine.simulation import check_result_size
from structra.engine.streams import generator, resolve_seed
from structra.errors import StructraError, show, warn
from structra.market.hull_white import HullWhite
from structra.market.rates import DiscountCurve, as_discount_curve
from structra.market.transitions import TransitionMatrix
from structra.models.copula import CopulaModel, draw_factors
from structra.models.cycle.model import CreditCycle
from structra.models.intensity_noise import HullWhiteIntensities
from structra.models.measure import MEASURE, MeasureChange, changes_factors
from structra.models.measures.risk_premium import RiskPremium
from structra.pricing.legs import SETTLEMENT
from structra.risk.horizon.book import Book, Line, distinct_sources
from structra.risk.horizon.cycle.book import CycleBook, check_cycle, known_factors
from structra.risk.horizon.cycle.posterior import step_under_way
from structra.risk.horizon.positions import OWNER, TOTAL, Position, as_positions
from structra.risk.horizon.rated_bonds import RatingPrices
from structra.risk.horizon.rated_book import RatedBook, refuse_other_prices
from structra.risk.horizon.result import HorizonRisk
from structra.validators import MAX_YEARS, Instance, Range, Whole

_HORIZON = Range(1e-4, MAX_YEARS, f"it must be in years, from 0.0001 (about an hour) to {MAX_YEARS}.")
_MODEL = Instance((CopulaModel, CreditCycle), "a CopulaModel, such as GaussianCopula(0.3), or a CreditCycle")
# Under a cycle, at least this many scenarios are valued twice.
_CHECKED = 4_096
# A revaluation whose error passes this share of a value's standard deviation draws a warning.
_NOTABLE_MISS = 0.1
_INTENSITIES = Instance(HullWhiteIntensities, "HullWhiteIntensities, or None for deterministic intensities")


@final
@attrs.frozen(eq=False)
class _Job:
    book: Book | RatedBook | CycleBook
    lines: list[Line]
    horizon: float
    rates: HullWhite
    market_price_of_risk: float
    seed: int
    scenarios: int
    chunk_size: int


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
) -> HorizonRisk:
    """Draw factors, rates and defaults to the horizon in the real world, then revalue knowing all of them.

    A survivor's pricing probability of default by t is (G(t) − G(T)) / (1 − G(T)), where G is the copula's conditional
    probability of its pricing curve. A seed gives the same result whatever `workers` and `executor` are.

    Args:
        subject: A synthetic deal, on each of whose tranches protection is sold at its fair quote; a pool of bonds;
            or a book, `{name: Position}`, which also gets the total `"book"`.
        model: Any copula. Its factors have one distribution under both measures, and are known at the horizon.
            Under a `CreditCycle` only their past is known, so that risk shrinks with the horizon.
        rates: A `HullWhite` model, or a curve for rates that do not move.
        horizon: In years; at most the maturity.
        measure: Carries the loans' real-world curves to the pricing measure. Without one, the two are the same.
        intensities: Makes each borrower's intensity random.
        running: For a deal, a running spread or `{tranche: spread}`; those tranches are sold for a fair upfront.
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
    """
    positions, horizon = as_positions(subject, running), _HORIZON.check(OWNER, "horizon", horizon)
    scenarios, seed = SCENARIOS.check(OWNER, "scenarios", scenarios), resolve_seed(OWNER, seed)
    check_execution(OWNER, workers, executor)
    _MODEL.check(OWNER, "model", model)
    if isinstance(model, CreditCycle):
        check_cycle(model, intensities=intensities, transitions=transitions, spreads=spreads)
        copula, factors, (step, fraction) = model.copula, known_factors(model, horizon), step_under_way(model, horizon)
        step_start = [step * model.step] if step and fraction else []
    else:
        copula, factors, step_start = model, draw_factors(model, np.random.default_rng(0), 1).shape[1], []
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
    book: Book | RatedBook | CycleBook
    if transitions is None and spreads is None:
        book = Book.resolve(
            positions,
            copula,
            measure=measure,
            intensities=None if intensities is None else _INTENSITIES.check(OWNER, "intensities", intensities),
            horizon=horizon,
            frequency=frequency,
            settlement=settlement,
            also_counted=step_start,
        )
        if isinstance(model, CreditCycle):
            book = CycleBook.of(book, model, horizon)
    else:
        refuse_other_prices(positions, measure, intensities)
        book = RatedBook.resolve(positions, copula, RatingPrices.of(transitions, spreads, rates, horizon), frequency)
    lines, terms = book.strike(positions, rates.discount)
    price_of_risk = measure.rate if isinstance(measure, RiskPremium) else 0.0
    job = _Job(book, lines, horizon, rates, price_of_risk, seed, scenarios, book.chunk_size)

    amounts, drivers = np.empty((2, len(nodes), scenarios)), np.empty((1 + factors, scenarios))
    chunks = map_chunks(_run_chunk, job, -(-scenarios // job.chunk_size), workers=workers, executor=executor)
    for index, parts in enumerate(chunks):
        rows = chunk_rows(index, job.chunk_size, scenarios)
        amounts[:, : len(lines), rows], drivers[:, rows] = parts
    misses = None
    if isinstance(book, CycleBook):
        misses = _second_opinion(job, amounts[0, : len(lines)], nodes, workers, executor)
    if len(nodes) > len(lines):
        amounts[:, -1] = amounts[:, :-1].sum(axis=1)
        terms.loc[TOTAL, ["value_today", "value_today_error"]] = terms[["value_today", "value_today_error"]].sum()
    index = pd.RangeIndex(scenarios, name="scenario")
    values, default_losses = (pd.DataFrame(part.T, index, pd.Index(nodes, name="node"), copy=False) for part in amounts)
    return HorizonRisk(
        values=values,
        default_losses=default_losses,
        discount_factors=pd.Series(drivers[0], index, name="discount_factor", copy=False),
        factors=pd.DataFrame(drivers[1:].T, index, pd.RangeIndex(factors, name="factor"), copy=False),
        positions=terms,
        horizon=horizon,
        seed=seed,
        model=model,
        measure=measure,
        deals=tuple(source for source in distinct_sources(positions) if isinstance(source, Deal)),
        misses=misses,
    )


def _second_opinion(job: _Job, values: FloatArray, nodes: list[str], workers: int | None, executor: Any) -> FloatArray:
    """How far the first scenarios' `values` are from those of another valuation: (nodes, scenarios)."""
    assert isinstance(job.book, CycleBook)
    again, count = attrs.evolve(job, book=job.book.second_opinion()), -(-min(job.scenarios, _CHECKED) // job.chunk_size)
    second = np.hstack(
        [parts[0][0] for parts in map_chunks(_run_chunk, again, count, workers=workers, executor=executor)]
    )
    misses = values[:, : second.shape[1]] - second
    for node, line, miss, spread in zip(nodes, job.lines, misses.std(axis=1), values.std(axis=1), strict=False):
        if miss > max(_NOTABLE_MISS * spread, 1e-6 * abs(line.notional)):
            warn(
                f'{OWNER}: under the CreditCycle, two valuations of "{node}" differ by {miss:.3g} in a typical '
                f"scenario, beside a standard deviation of {spread:.3g}. Mind var_error and es_error, which more "
                "scenarios will not remove. A copula with one factor is valued more closely."
            )
            break
    return np.vstack([misses, misses.sum(axis=0)])[: len(nodes)]


def _run_chunk(job: _Job, index: int) -> tuple[FloatArray, FloatArray]:
    """Values and default losses, (2, positions, scenarios); and the discount factor above the copula's factors."""
    rows = chunk_rows(index, job.chunk_size, job.scenarios)
    size = rows.stop - rows.start
    dates, horizon = job.book.cash_dates, job.horizon
    times = np.concatenate([[0], dates[dates < horizon - SAME_DATE], [horizon]])
    states, discounts = job.rates.sample_paths(
        generator(job.seed, index, "rates"), times, size, market_price_of_risk=job.market_price_of_risk
    )
    growth = discounts / discounts[-1]
    ahead = job.rates.bond_price(horizon, np.maximum(dates[len(times) - 2 :, None], horizon), states[-1])
    worth = np.concatenate([growth[1:-1], ahead])

    legs, factors, order = job.book.revalue(job.seed, index, worth, generator(job.seed, index, "recoveries"))
    amounts, drivers = np.empty((2, len(job.lines), size)), np.empty((1 + len(factors), size))
    for row, line in enumerate(job.lines):
        amounts[0, row, order] = line.value(legs[line.asset], growth[0])
        amounts[1, row, order] = line.default_loss(legs[line.asset])
    drivers[0, order], drivers[1:, order] = discounts[-1], factors
    return amounts, drivers
