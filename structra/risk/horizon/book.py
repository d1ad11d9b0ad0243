"""A book, resolved once into all that a chunk of scenarios needs."""

import math
from collections.abc import Sequence
from typing import NamedTuple, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import Coded, group_rows
from structra.deals.deal import Deal
from structra.deals.flows import DUST
from structra.deals.loan import SAME_DATE
from structra.deals.pool import Pool
from structra.deals.table import LoanTable
from structra.deals.tranche import Holding
from structra.engine.defaults.sampling import refuse_security
from structra.errors import StructraError, warn
from structra.market.curves import probability_of
from structra.market.rates import DiscountCurve
from structra.market.recovery import Security
from structra.models.copula import CopulaModel
from structra.models.intensity_noise import HullWhiteIntensities
from structra.models.measure import MeasureChange
from structra.models.obligors import Obligors
from structra.pricing.losses.exact import COARSE
from structra.pricing.losses.integration import DEFAULT_TOLERANCE, Integral, Integrator, States
from structra.risk.horizon.bond_values import Bonds, check_bonds
from structra.risk.horizon.borrowers import Borrowers
from structra.risk.horizon.positions import OWNER, NotExactError, Position
from structra.risk.horizon.severity import is_random
from structra.risk.horizon.tranche_values import Tranches, check_synthetic

_CHUNK_CELLS = 4_000_000
_CHUNK_SCENARIOS = 2**16
# A cap or a floor puts a kink in the integrand, and then the finer rule keeps up to half of the usual one's error.
_NOISE_MARGIN = 2

TERMS = ["notional", "spread", "upfront", "value_today", "value_today_error"]


class Revalued(NamedTuple):
    """Each asset's values, the factors as (k, scenarios), and where each scenario came in the order drawn."""

    legs: list[FloatArray]
    factors: FloatArray
    order: IntArray


@final
@attrs.frozen(eq=False)
class Line:
    """A position of `notional` in row `row` of the values of asset number `asset`. Bonds have no `spread`."""

    asset: int
    row: int
    notional: float
    spread: float = math.nan
    upfront: float = math.nan

    def value(self, legs: FloatArray, growth: FloatArray | float) -> FloatArray:
        """From its asset's values; `growth` is what 1 received today has become."""
        if math.isnan(self.spread):
            return self.notional * legs[0, self.row]
        return self.notional * (self.spread * legs[0, self.row] - legs[1, self.row] + self.upfront * growth)

    def default_loss(self, legs: FloatArray) -> FloatArray:
        return self.notional * legs[-1, self.row]


@final
@attrs.frozen(eq=False)
class Book:
    """The borrowers, and the distinct deals and pools that the positions are in."""

    names: Borrowers
    sources: tuple[Deal | Pool, ...]
    assets: tuple[Tranches | Bonds, ...]

    @staticmethod
    def resolve(
        positions: dict[str, Position],
        model: CopulaModel,
        *,
        measure: MeasureChange | None,
        intensities: HullWhiteIntensities | None,
        horizon: float,
        frequency: int,
        settlement: str,
        also_counted: Sequence[float] = (),
    ) -> "Book":
        """Survivors are counted on the payment dates, at the horizon and at the times `also_counted`."""
        sources = distinct_sources(positions)
        tables = [checked_loans(source, model, horizon) for source in sources]
        warn_if_copied(tables)
        real = LoanTable.concatenate(tables).seasoned()
        if intensities is not None and not intensities.volatilities(real).any():
            intensities = None
        for table in tables:
            check_lines(table, random_intensities=intensities is not None)
        pricing = real if measure is None else measure.change_loans(real).seasoned()
        real_world, priced = (Obligors.of(loans, np.empty(0)) for loans in (real, pricing))
        origin = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        pools = [source.pool if isinstance(source, Deal) else source for source in sources]
        of_borrower, first = borrower_classes(real_world, pricing, pools, all_unlike=intensities is not None)
        standing = np.isin(real_world.of_loan, first)

        assets: list[Tranches | Bonds] = []
        for number, source in enumerate(sources):
            rows = np.flatnonzero(standing & (origin == number))
            loans, classes = pricing.take(rows), of_borrower[real_world.of_loan[rows]]
            loans = attrs.evolve(loans, balance=loans.balance / loans.borrowers, borrowers=np.ones(len(loans)))
            if isinstance(source, Deal):
                assets.append(Tranches.of(source, loans, classes, settlement, all_unlike=intensities is not None))
            else:
                assets.append(Bonds.of(source, loans, rows - np.searchsorted(origin, number), classes, frequency))

        dates, times = _counting_dates(assets, len(first), horizon, also_counted), _cash_dates(assets)
        model.check(attrs.evolve(priced, times=times))
        if pricing is not real:
            model.check(attrs.evolve(real_world, times=np.unique(dates)))
        real, pricing = real_world.first_loans.take(first), priced.first_loans.take(first)
        if intensities is not None:
            ends = np.minimum(priced.maturity[first], times[-1])
            intensities.warn_if_negative(real, np.minimum(ends, horizon), "real-world")
            intensities.warn_if_negative(pricing, ends, "pricing")
        names = Borrowers(
            model=model,
            pricing=pricing,
            real=real,
            maturity=priced.maturity[first],
            counts=np.bincount(of_borrower) * real.borrowers.astype(np.int64),
            dates=dates,
            real_hazard=real.cumulative_hazard(np.minimum(dates, priced.maturity[first, None])),
            horizon_hazard=pricing.cumulative_hazard(np.minimum(horizon, priced.maturity[first, None]))[:, 0],
            intensities=intensities,
            volatility=np.zeros(len(first)) if intensities is None else intensities.volatilities(real),
        )
        return Book(names, sources, tuple(assets))

    @property
    def chunk_size(self) -> int:
        names = self.names
        paths = 0 if names.intensities is None else 2 * len(names.counts) * len(np.unique(names.dates))
        cells = max(names.dates.size, paths, len(self.cash_dates), *(asset.cells for asset in self.assets))
        return min(max(_CHUNK_CELLS // cells, 1), _CHUNK_SCENARIOS)

    @property
    def cash_dates(self) -> FloatArray:
        return _cash_dates(self.assets)

    def strike(
        self, positions: dict[str, Position], discount: DiscountCurve, today: list[Integral] | None = None
    ) -> tuple[list[Line], pd.DataFrame]:
        """Fill in the fair terms, and value each position today: from the assets' values `today`, if given."""
        today = today or [self._today(asset, discount) for asset in self.assets]
        lines = []
        for position in positions.values():
            number, row = [source is position.source for source in self.sources].index(True), 0
            if isinstance(position.asset, Holding):
                row = len(position.asset.deal.tranches) - 1 - position.asset.deal.position(position.asset.tranche)
            lines.append((Line(number, row, position.size * position.face), today[number]))
        return struck(positions, lines)

    def revalue(self, seed: int, chunk: int, worth: FloatArray, rng: np.random.Generator) -> Revalued:
        """Draw a chunk's scenarios. `worth` is the value at the horizon of 1 paid at each of `cash_dates`."""
        (snapshot, order), dates = self.names.draw(seed, chunk, worth.shape[1]), self.cash_dates
        legs = [asset.value(snapshot, worth[np.searchsorted(dates, asset.cash_dates)], rng) for asset in self.assets]
        return Revalued(legs, snapshot.by_scenario(snapshot.factors.T), order)

    def _today(self, asset: Tranches | Bonds, discount: DiscountCurve) -> Integral:
        """The asset's values, with the errors of the factors' quadrature, the intensities' and the lattice."""
        worth, unused = discount.factor(asset.cash_dates)[:, None], np.random.default_rng(0)

        def integrand(states: States, names: Borrowers = self.names, asset: Tranches | Bonds = asset) -> FloatArray:
            parts = states.batches(self.chunk_size)
            return np.sum([asset.value(names.today(part.flat), worth, unused) @ part.inner for part in parts], 0)

        sectors = [sector for sector, _ in self.names.pricing.sector.groups()]
        integrator = Integrator(OWNER, self.names.model, None, sectors, DEFAULT_TOLERANCE, False, None, None)
        p = probability_of(asset.hazard).ravel()
        estimate = integrator.average(integrand, p, 100.0 * asset.cells)
        if isinstance(asset, Bonds) and self.names.intensities is None:
            return estimate
        probe = integrator.probe(p)
        usual = integrand(probe)
        if self.names.intensities is not None:
            estimate = estimate.plus(_NOISE_MARGIN * (usual - integrand(probe, attrs.evolve(self.names, finer=True))))
        if isinstance(asset, Tranches):
            # One comparison alone can agree by chance, and only a finer one sees a recovery's far tail.
            for resolution in (COARSE, 1 / COARSE):
                estimate = estimate.plus(usual - integrand(probe, asset=attrs.evolve(asset, resolution=resolution)))
        return estimate


def struck(positions: dict[str, Position], today: list[tuple[Line, Integral]]) -> tuple[list[Line], pd.DataFrame]:
    """Each position's line with its fair terms, and its row of a result's `positions`, from its asset's values."""
    lines, rows = [], []
    for (name, position), (line, estimate) in zip(positions.items(), today, strict=True):
        if position.is_protection:
            spread, upfront = _fair_terms(name, position, *estimate.value[:2, line.row])
            line = attrs.evolve(line, spread=spread, upfront=upfront)
        error = math.hypot(*(line.value(deviation, 0.0) for deviation in estimate.deviations))
        value = float(line.value(estimate.value, 1.0))
        value = value if abs(value) > DUST * abs(line.notional) else 0.0
        lines.append(line)
        rows.append((line.notional, line.spread, line.upfront, value, error))
    return lines, pd.DataFrame(rows, pd.Index(list(positions), name="node"), TERMS)


def distinct_sources(positions: dict[str, Position]) -> tuple[Deal | Pool, ...]:
    return tuple({id(position.source): position.source for position in positions.values()}.values())


def check_horizon(source: Deal | Pool, horizon: float) -> None:
    if isinstance(source, Deal):
        label, term = f'Deal "{source.name}"', source.term
    else:
        ends = [source.loans.maturity.max(initial=0), *(holding.deal.term for holding in source.holdings)]
        label, term = "the pool's last bond", max(ends)
    if horizon > term + SAME_DATE:
        raise StructraError(
            f"{OWNER}: horizon is {horizon:g} years, past the maturity of {label} at {term:g}. Shorten the horizon."
        )


def checked_loans(source: Deal | Pool, model: CopulaModel, horizon: float) -> LoanTable:
    if isinstance(source, Deal):
        check_synthetic(source)
    else:
        check_bonds(source)
    check_horizon(source, horizon)
    loans = source.pool.loans if isinstance(source, Deal) else source.loans
    for recovery in loans.recovery_model.values:
        if isinstance(recovery, Security):
            raise refuse_security(model, recovery)
    return loans


def check_lines(loans: LoanTable, *, random_intensities: bool) -> None:
    """Refuse rep lines whose state at the horizon is more than a count of survivors."""
    lines, apart = loans.borrowers > 1, "List its borrowers as separate loans, as Pool.repeat does."
    granular = np.isinf(loans.borrowers)
    faults = {
        "but survivors are counted. Give a count; in a pool of bonds, even 10**9 costs no more.": granular,
        f"each of whom would draw a recovery. {apart} Or give it a fixed recovery.": lines & is_random(loans),
        f"each of whom would have a random intensity. {apart} Or leave intensities out.": lines & random_intensities,
    }
    for fault, rows in faults.items():
        for row in np.flatnonzero(rows)[:1]:
            raise NotExactError(
                f"{OWNER}: the loan at position {row} has borrowers={loans.borrowers[row]:,.0f}, {fault}"
            )


def warn_if_copied(tables: list[LoanTable]) -> None:
    unnamed = [id(loans) for loans in tables if not loans.obligor.given.all()]
    if len(set(unnamed)) < len(unnamed):
        warn(
            f"{OWNER}: one Pool stands behind two of the book's deals or bond positions, and its loans have no "
            "obligor, so they count as separate borrowers in each. Give each loan an obligor if they are the same "
            "borrowers, or build the pool twice if not."
        )


def borrower_classes(
    obligors: Obligors, pricing: LoanTable, pools: Sequence[Pool], *, all_unlike: bool
) -> tuple[IntArray, IntArray]:
    """`group_rows` over borrowers. Those with several loans, a random recovery or a random intensity stand alone."""
    loans = obligors.loans
    alone = (np.bincount(obligors.of_loan) > 1)[obligors.of_loan] | is_random(loans) | all_unlike
    terms = attrs.evolve(loans, obligor=Coded.constant(None, len(loans))).distinct()[0]
    # Groups have their own prepayment and servicing, so like loans in two of them are not alike.
    sizes = [len(group) for pool in pools for group in pool.groups.values()]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    kind = group_rows(terms, groups, pricing.base_curve.codes, pricing.hazard_scale)[0]
    key = np.empty(len(obligors), dtype=np.int64)
    key[obligors.of_loan] = np.where(alone, -1 - obligors.of_loan, kind)
    return group_rows(key)


def _cash_dates(assets: Sequence[Tranches | Bonds]) -> FloatArray:
    return np.unique(np.concatenate([asset.cash_dates for asset in assets]))


def _counting_dates(assets: list[Tranches | Bonds], classes: int, horizon: float, also: Sequence[float]) -> FloatArray:
    """(classes, steps): each class's payment dates before the horizon, padded with the horizon."""
    pairs = [np.column_stack([np.arange(classes), np.full(classes, time)]) for time in also]
    for asset in assets:
        owners, dates = (
            (asset.classes, asset.dates) if isinstance(asset, Bonds) else (asset.members[:, None], asset.ends)
        )
        early = dates < horizon - SAME_DATE
        pairs.append(np.column_stack([np.broadcast_to(owners, dates.shape)[early], dates[early]]))
    owners, dates = np.unique(np.concatenate(pairs), axis=0).T
    steps = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((classes, steps.max(initial=-1) + 2), horizon)
    table[owners.astype(np.int64), steps] = dates
    return table


def _fair_terms(name: str, position: Position, annuity: float, protection: float) -> tuple[float, float]:
    spread, upfront = position.running_spread, position.upfront
    if spread is not None:
        return spread, protection - spread * annuity if upfront is None else upfront
    if annuity <= 1e-12:
        raise StructraError(f'{OWNER}: "{name}" is sure to be lost at once, so no spread is fair. Give it a spread.')
    return (protection - (upfront or 0.0)) / annuity, upfront or 0.0
