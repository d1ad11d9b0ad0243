"""`horizon_risk(method="exact")`: each scenario is priced from its factors and survivors."""

from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.deals.loan import SAME_DATE
from structra.engine.execution import chunk_rows, map_chunks
from structra.engine.streams import generator
from structra.errors import warn
from structra.market.hull_white import HullWhite
from structra.models.cycle.model import CreditCycle
from structra.models.intensity_noise import HullWhiteIntensities
from structra.risk.horizon.book import Book, Line
from structra.risk.horizon.cycle.book import CycleBook
from structra.risk.horizon.cycle.posterior import step_under_way
from structra.risk.horizon.positions import OWNER
from structra.risk.horizon.rated_book import RatedBook
from structra.risk.horizon.request import Request, Valuation
from structra.risk.horizon.result import NOTABLE_MISS, SecondOpinion

# Under a cycle, at least this many scenarios are valued twice.
_CHECKED = 4_096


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


def resolve_book(
    request: Request, intensities: HullWhiteIntensities | None, frequency: int, settlement: str
) -> Book | CycleBook:
    model, horizon, step_start = request.model, request.horizon, []
    if isinstance(model, CreditCycle):
        step, fraction = step_under_way(model, horizon)
        step_start = [step * model.step] if step and fraction else []
    book = Book.resolve(
        request.positions,
        model.copula if isinstance(model, CreditCycle) else model,
        measure=request.measure,
        intensities=intensities,
        horizon=horizon,
        frequency=frequency,
        settlement=settlement,
        also_counted=step_start,
    )
    return CycleBook.of(book, model, horizon) if isinstance(model, CreditCycle) else book


def value_exactly(request: Request, book: Book | RatedBook | CycleBook) -> Valuation:
    nodes, scenarios, workers, executor = request.nodes, request.scenarios, request.workers, request.executor
    lines, terms = book.strike(request.positions, request.rates.discount)
    job = _Job(
        book,
        lines,
        request.horizon,
        request.rates,
        request.market_price_of_risk,
        request.seed,
        scenarios,
        book.chunk_size,
    )
    amounts, drivers = np.empty((2, len(nodes), scenarios)), np.empty((1 + request.factors, scenarios))
    chunks = map_chunks(_run_chunk, job, -(-scenarios // job.chunk_size), workers=workers, executor=executor)
    for index, parts in enumerate(chunks):
        rows = chunk_rows(index, job.chunk_size, scenarios)
        amounts[:, : len(lines), rows], drivers[:, rows] = parts
    if len(nodes) > len(lines):
        amounts[:, -1] = amounts[:, :-1].sum(axis=1)
    check = None
    if isinstance(book, CycleBook):
        check = SecondOpinion(_second_opinion(job, amounts[0, : len(lines)], nodes, workers, executor))
    return Valuation(amounts, drivers, terms, check)


def _second_opinion(job: _Job, values: FloatArray, nodes: list[str], workers: int | None, executor: Any) -> FloatArray:
    """How far the first scenarios' `values` are from those of another valuation: (nodes, scenarios)."""
    assert isinstance(job.book, CycleBook)
    again, count = attrs.evolve(job, book=job.book.second_opinion()), -(-min(job.scenarios, _CHECKED) // job.chunk_size)
    second = np.hstack(
        [parts[0][0] for parts in map_chunks(_run_chunk, again, count, workers=workers, executor=executor)]
    )
    misses = values[:, : second.shape[1]] - second
    for node, line, miss, spread in zip(nodes, job.lines, misses.std(axis=1), values.std(axis=1), strict=False):
        if miss > max(NOTABLE_MISS * spread, 1e-6 * abs(line.notional)):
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
