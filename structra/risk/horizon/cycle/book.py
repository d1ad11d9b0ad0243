"""A book under a credit cycle: its scenarios to the horizon, and its prices today and there."""

import functools
import math
from typing import final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.loan import SAME_DATE
from structra.deals.table import LoanTable
from structra.engine.streams import generator
from structra.errors import StructraError, show
from structra.market.curves import probability_of
from structra.market.rates import DiscountCurve
from structra.models.cycle.model import CreditCycle, CyclePaths
from structra.pricing.losses.integration import Integral
from structra.risk.horizon.bond_values import Bonds
from structra.risk.horizon.book import Book, Line, Revalued
from structra.risk.horizon.borrowers import Snapshot
from structra.risk.horizon.cycle.curves import StepCurves
from structra.risk.horizon.cycle.grid import FactorGrid, Mix
from structra.risk.horizon.cycle.losses import FutureLosses
from structra.risk.horizon.cycle.posterior import Posterior, step_under_way
from structra.risk.horizon.positions import OWNER, NotExactError, Position

_CHUNK_CELLS, _CHUNK_SCENARIOS = 4_000_000, 2**14
_POINTS_AT_ONCE, _MOST_CELLS = 4_096, 50_000_000
# How far each trial moves the grids, in spacings. The first gives the values, and the others their errors.
_OFFSETS = (0.0, 0.5, 0.25)


def check_cycle(cycle: CreditCycle, **others: object) -> None:
    """Refuse a given path, and any of the `others` among the arguments that is not None."""
    if cycle.path:
        raise StructraError(
            f"{OWNER}: the CreditCycle has path={list(cycle.path)}, but prices would then foresee that path, today's "
            "too. Leave it out, and pick the scenarios near it by the result's factors; or use simulate for its losses."
        )
    for name, value in others.items():
        if value is not None:
            raise StructraError(
                f"{OWNER}: {name} is {show(value)}, but under a CreditCycle the factors' path alone moves credit, and "
                f"its thresholds are solved for fixed curves. Leave {name} out, or use the cycle's copula alone."
            )


def known_factors(cycle: CreditCycle, horizon: float) -> int:
    """How many columns the result's factors have: each step's that has begun, and the signal of one under way."""
    return cycle.over(horizon).steps * cycle.width + bool(step_under_way(cycle, horizon)[1])


@final
@attrs.frozen(eq=False)
class _Prices:
    """All that values the assets at one time.

    Attributes:
        futures: For bonds, (payments ahead, nodes): a survivor's chance of default. None where nothing is ahead.
    """

    posterior: Posterior
    futures: tuple[FutureLosses | FloatArray | None, ...]

    @staticmethod
    def of(book: Book, paths: CyclePaths, grid: FactorGrid, time: float, trial: int) -> "_Prices":
        names, posterior = book.names, Posterior.of(paths, book.names, grid, time)
        futures: list[FutureLosses | FloatArray | None] = []
        for asset in book.assets:
            if not (ahead := np.flatnonzero(asset.dates > time + SAME_DATE)).size:
                futures.append(None)
            elif isinstance(asset, Bonds):
                classes, table = asset.classes[ahead], np.empty((len(ahead), len(grid.nodes)))
                for start in range(0, len(ahead), _POINTS_AT_ONCE):
                    rows = slice(start, start + _POINTS_AT_ONCE)
                    curves = StepCurves.of(paths, names, names.pricing, classes[rows], asset.dates[ahead[rows]])
                    table[rows] = curves.forward(grid, posterior.step, posterior.so_far)
                futures.append(table)
            else:
                futures.append(FutureLosses.of(asset, paths, names, posterior, time, trial))
        return _Prices(posterior, tuple(futures))

    def value(
        self, book: Book, snapshot: Snapshot, weights: FloatArray, worth: FloatArray, rng: np.random.Generator
    ) -> list[FloatArray]:
        """Each asset's values. `worth` is for all the book's cash dates."""
        values, dates = [], book.cash_dates
        for asset, future in zip(book.assets, self.futures, strict=True):
            own = worth[np.searchsorted(dates, asset.cash_dates)]
            if isinstance(asset, Bonds):
                forward = future @ weights.T if isinstance(future, np.ndarray) else np.empty((0, len(weights)))
                values.append(asset.value(snapshot, own, rng, forward))
            elif isinstance(future, FutureLosses):
                capped = functools.partial(future.capped_means, asset, snapshot, weights)
                values.append(asset.value(snapshot, own, rng, capped))
            else:
                values.append(asset.value(snapshot, own, rng))
        return values


@final
@attrs.frozen(eq=False)
class CycleBook:
    """Like `Book`, which it holds resolved under the cycle's copula.

    Attributes:
        real: The real-world curves at `book.names.dates`.
        grids: One for each trial.
    """

    book: Book
    paths: CyclePaths
    horizon: float
    real: StepCurves
    grids: tuple[FactorGrid, ...]
    prices: _Prices
    chunk_size: int

    @staticmethod
    def of(book: Book, cycle: CreditCycle, horizon: float) -> "CycleBook":
        names, paths = book.names, cycle.over(max(float(book.cash_dates[-1]), horizon))
        for asset in book.assets:
            for recovery in asset.severity.loans.recovery_model.values:
                if recovery.depends_on_state:
                    raise NotExactError(
                        f"{OWNER}: a loan's recovery is {show(recovery)}, which under a CreditCycle follows the step "
                        "of each default, and the revaluation has no state for that. Give a recovery that does not "
                        "depend on the state, or the cycle's copula as the model."
                    )
        dates = np.minimum(names.dates, names.maturity[:, None])
        real = StepCurves.of(paths, names, names.real, np.repeat(np.arange(len(dates)), dates.shape[1]), dates.ravel())
        grids = tuple(_grid(book, cycle, trial) for trial in range(len(_OFFSETS)))
        if (points := sum(asset.hazard.size for asset in book.assets)) > (most := _MOST_CELLS // len(grids[0].nodes)):
            raise NotExactError(
                f"{OWNER}: the positions have {points:,} dates of unlike borrowers, but memory allows {most:,} under "
                f"{show(cycle)}. Gather like loans into rep lines with borrowers=, or use a copula with one factor."
            )
        prices = _Prices.of(book, paths, grids[0], horizon, 0)
        # A deal's survivors are valued in batches, so its own cells do not count.
        sizes = [a.cells if isinstance(a, Bonds) else len(a.dates) * len(a.edges) + len(a.shares) for a in book.assets]
        cells = max(dates.size, len(prices.posterior.fine.nodes), len(book.cash_dates), known_factors(cycle, horizon))
        chunk_size = min(max(_CHUNK_CELLS // max(cells, *sizes), 1), _CHUNK_SCENARIOS)
        return CycleBook(book, paths, horizon, real, grids, prices, chunk_size)

    @property
    def cash_dates(self) -> FloatArray:
        return self.book.cash_dates

    def second_opinion(self) -> "CycleBook":
        """Draws the same scenarios, and values them on other grids and paths."""
        return attrs.evolve(self, prices=_Prices.of(self.book, self.paths, self.grids[1], self.horizon, 1))

    def strike(self, positions: dict[str, Position], discount: DiscountCurve) -> tuple[list[Line], pd.DataFrame]:
        """As `Book.strike`. The error is the root mean square of the other trials' differences."""
        book, trials, nothing = self.book, [], np.zeros(1)
        worth, unused = discount.factor(self.cash_dates)[:, None], np.random.default_rng(0)
        for trial, grid in enumerate(self.grids):
            prices, snapshot = _Prices.of(book, self.paths, grid, 0.0, trial), book.names.today(grid.nodes[:1])
            weights = prices.posterior.weights(snapshot, nothing, nothing)
            trials.append([legs[..., 0] for legs in prices.value(book, snapshot, weights, worth, unused)])
        today = [
            Integral(first, (np.array(others) - first) / math.sqrt(len(others)))
            for first, *others in zip(*trials, strict=True)
        ]
        return book.strike(positions, discount, today)

    def revalue(self, seed: int, chunk: int, worth: FloatArray, rng: np.random.Generator) -> Revalued:
        """As `Book.revalue`. The factors are those that `known_factors` counts."""
        names, size, posterior = self.book.names, worth.shape[1], self.prices.posterior
        begun = attrs.evolve(self.paths, steps=posterior.step + bool(posterior.fraction))
        factors, _ = begun.draw(None, generator(seed, chunk, "factors"), size)
        reached = np.empty((names.dates.size, size))
        for points, survival in self.real.survival(functools.partial(begun.of_step, factors)):
            reached[points] = 1 - survival
        reached = np.maximum.accumulate(reached.reshape(*names.dates.shape, size).swapaxes(0, 1))
        snapshot = Snapshot(names, self.horizon, factors, np.arange(size), np.empty(0), None, None)
        alive = names.draw_survivors(generator(seed, chunk, "defaults"), reached, snapshot)
        snapshot = attrs.evolve(snapshot, alive=alive)

        last = signal = np.zeros(size)
        if posterior.step and begun.cycle.persistence:
            last = begun.normal_path(factors)[:, posterior.step - 1]
        if posterior.fraction:
            signal = posterior.signal(begun.of_step(factors, posterior.step), last, generator(seed, chunk, "signal"))
            factors = np.column_stack([factors, signal])
        legs = self.prices.value(self.book, snapshot, posterior.weights(snapshot, last, signal), worth, rng)
        return Revalued(legs, factors.T, np.arange(size))


def _grid(book: Book, cycle: CreditCycle, trial: int) -> FactorGrid:
    """Every deal and pool has an equal say in how the factors are ranked."""
    names, weights = book.names, np.zeros(len(book.names.counts))
    for severity in (asset.severity for asset in book.assets):
        balances = severity.loans.balance * names.counts[severity.classes]
        np.add.at(weights, severity.classes, balances / balances.sum())
    return factor_grid(cycle, names.pricing, names.maturity, weights, trial)


def factor_grid(
    cycle: CreditCycle, loans: LoanTable, maturity: FloatArray, weights: FloatArray, trial: int
) -> FactorGrid:
    """For borrowers with the curves of `loans`, who have these `weights` in the ranking of the factors."""
    # The ranking needs a probability that tells states apart, so it is kept away from 0 and 1.
    hazards = loans.cumulative_hazard(maturity[:, None])[:, 0] * np.minimum(cycle.step / maturity, 1)
    p = np.clip(probability_of(hazards), 1e-4, 0.1)
    mix: Mix = {
        sector: (float(weights[rows].sum()), float(np.average(p[rows], weights=weights[rows])))
        for sector, rows in loans.sector.groups()
    }
    return FactorGrid.of(cycle, mix, np.random.default_rng(trial), _OFFSETS[trial])
