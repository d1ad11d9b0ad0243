"""A graph and a model, resolved once into all that a chunk of scenarios needs."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.deal import Deal, as_deals
from structra.deals.graph import deals_in_order, node_balances
from structra.deals.groups import LoanGroup
from structra.deals.loan import SAME_DATE
from structra.deals.table import LoanTable
from structra.engine.coupon_rates import floating_coupons
from structra.engine.defaults.copula_sampling import CopulaSampler
from structra.engine.defaults.pairing import loan_identities
from structra.engine.defaults.sampling import GeneralSampler, Sampler
from structra.engine.execution import chunk_rows
from structra.engine.pools.prepayments import Buckets
from structra.engine.pools.rep_lines import question_single_borrowers, write_out
from structra.engine.pools.resolved import ResolvedPool
from structra.engine.streams import resolve_seed
from structra.errors import StructraError, show, warn
from structra.market.rates import ShortRateModel, follows_paths
from structra.models.copula import CopulaModel
from structra.models.cycle.model import CreditCycle, CyclePaths
from structra.models.default_model import MODEL, DefaultModel
from structra.models.measure import MEASURE, MeasureChange, changes_factors
from structra.models.obligors import Obligors
from structra.validators import Whole

MAX_SCENARIOS = 10**12
SCENARIOS = Whole(1, MAX_SCENARIOS)

# A chunk is as wide as these allow, so that Python's share of each array operation is small.
_CHUNK_SCENARIOS = 25_000
_CHUNK_CELLS = 48_000_000
_CHUNK_WORK = 12_000_000
_MOST_TOGETHER = 8
_CLOCKS_APART = 62  # Days.

# From a deal and some loans that it holds or buys, to those loans with other curves or recoveries.
LoanChange = Callable[[Deal, LoanTable], LoanTable]


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Plan:
    """Everything about a run but the chunk's number. Its chunks do not depend on who runs them.

    Attributes:
        deals: The whole graph in topological order; first, so that pickling a deep graph does not recurse.
        roots: The deals that were asked for.
        nodes: Each node's first balance.
        change: What a stress does to the loans, after `measure`.
        identities: In a coupled plan, the numbers by which each of `pools`' loans keep their random recoveries.
        pools: Each loan group, resolved, by its `key`; or, under a prepayment model, each of its `buckets`, by that and
            its number.
        dates: 0, then the payment dates of all deals together.
        times: The steps in which defaults are counted: the groups' dates, and some maturities of shared obligors.
        rates: The one random index that floating coupons follow, if any. It is drawn at `rate_times`.
        widest: How many scenarios fit in memory at once. A chunk has fewer where each is much work to draw.
        rated: The loans in classes by rating, kept for all chunks once a haircut has asked for them.
    """

    deals: tuple[Deal, ...]
    roots: tuple[Deal, ...]
    nodes: dict[str, float]
    model: DefaultModel
    measure: MeasureChange | None
    change: LoanChange | None
    identities: dict[tuple[Any, ...], IntArray]
    pools: dict[tuple[Any, ...], ResolvedPool]
    buckets: dict[tuple[str, int], Buckets]
    dates: FloatArray
    times: FloatArray
    sampler: Sampler
    rates: ShortRateModel | None
    rate_times: FloatArray
    seed: int
    scenarios: int
    chunk_size: int
    widest: int
    rated: dict[Any, Any] = attrs.field(factory=dict, init=False)

    @staticmethod
    def build(
        owner: str,
        deals: Deal | Sequence[Deal],
        model: DefaultModel,
        *,
        scenarios: int,
        seed: int | None,
        measure: MeasureChange | None = None,
        coupled: bool = False,
        change: LoanChange | None = None,
    ) -> "Plan":
        """Check the arguments in the name of the verb `owner`, and resolve them.

        With `coupled`, a copula gives every borrower the same random number in any plan with the same seed,
        scenarios and structure, whatever the curves, recoveries, speeds and copula: common random numbers.
        """
        roots = as_deals(owner, deals)
        MODEL.check(owner, "model", model)
        scenarios, seed = SCENARIOS.check(owner, "scenarios", scenarios), resolve_seed(owner, seed)
        ordered = deals_in_order(roots)
        nodes = node_balances(ordered)
        pools: dict[tuple[Any, ...], ResolvedPool] = {}
        buckets = {}
        risk = functools.partial(_for_the_run, owner, measure, change)
        for deal in (deal for deal in ordered if deal.loan_groups):
            loans = risk(deal, deal.pool.loans)
            question_single_borrowers(owner, deal.name, loans)
            for group in deal.loan_groups:
                listed, line = write_out(owner, group, group.among(loans), isinstance(model, CopulaModel | CreditCycle))
                if not group.prepayment_model:
                    pools[group.key] = ResolvedPool.resolve(group, listed, line)
                    continue
                buckets[group.key] = Buckets.of(group, listed)
                for number, rows in enumerate(buckets[group.key].rows):
                    pools[*group.key, number] = ResolvedPool.resolve(
                        group, listed.take(rows), rows if line is None else line[rows]
                    )
        _check_purchases(owner, ordered, model, risk)
        resolved = tuple(pools.values())
        obligors = Obligors.of(LoanTable.concatenate([pool.loans for pool in resolved]), np.empty(0))
        _question_clocks(owner, ordered, resolved, obligors)
        dates = merged_times(*(deal.dates for deal in ordered))
        in_years = [deal.dates for deal in ordered if deal.payment_dates is None]
        loan_dates = merged_times(*in_years, *(pool.group.dates for pool in resolved))
        obligors = attrs.evolve(obligors, times=_default_steps(loan_dates, resolved, obligors))
        model.check(obligors)
        sampler: Sampler
        if isinstance(model, CopulaModel):
            sampler = CopulaSampler.build(model, None, measure, obligors, resolved, coupled)
        elif isinstance(model, CreditCycle):
            _question_cycle(owner, model, resolved)
            cycle = model.over(float(max(dates[-1] + _spare_time(ordered), obligors.times[-1])))
            sampler = CopulaSampler.build(model.copula, cycle, measure, obligors, resolved, coupled)
        elif changes_factors(measure):
            raise StructraError(
                f"{owner}: measure is {show(measure)}, which moves a copula's factors, but {type(model).__name__} is "
                "no CopulaModel and has no such factor. Leave measure out."
            )
        else:
            sampler = GeneralSampler(model, obligors, resolved)
        widest = _widest(ordered, pools, sampler, coupled)
        return Plan(
            deals=tuple(ordered),
            roots=roots,
            nodes=nodes,
            model=model,
            measure=measure,
            change=change,
            identities=dict(zip(pools, loan_identities(resolved), strict=True)) if coupled else {},
            pools=pools,
            buckets=buckets,
            dates=dates,
            times=obligors.times,
            sampler=sampler,
            rates=_random_index(owner, ordered, resolved),
            rate_times=merged_times(
                dates, *(pool.group.index_dates for pool in resolved if pool.floatings or pool.group.prepayment_model)
            ),
            seed=seed,
            scenarios=scenarios,
            chunk_size=_chunk_size(min(widest, _CHUNK_WORK / max(sampler.work, 1)), scenarios),
            widest=widest,
        )

    @property
    def copula(self) -> CopulaModel:
        """The model, or its cycle's copula, for a plan that is known to have one."""
        assert isinstance(self.sampler, CopulaSampler)
        return self.sampler.model

    def risk(self, deal: Deal, loans: LoanTable) -> LoanTable:
        """Loans that a deal holds or buys, with their curves and recoveries for this run."""
        return _for_the_run("simulate", self.measure, self.change, deal, loans)

    def keys_of(self, group: LoanGroup) -> list[tuple[Any, ...]]:
        """Those of its `pools`."""
        buckets = self.buckets.get(group.key)
        return [(*group.key, number) for number in range(len(buckets.rows))] if buckets else [group.key]

    @property
    def cycle(self) -> CyclePaths | None:
        return self.sampler.cycle if isinstance(self.sampler, CopulaSampler) else None

    @property
    def chunks(self) -> int:
        return -(-self.scenarios // self.chunk_size)

    @property
    def tasks(self) -> int:
        """Into how many runs of chunks to cut the work. Chunks that walk together share a waterfall's fixed costs."""
        together = min(max(self.widest // self.chunk_size, 1), _MOST_TOGETHER)
        # Like the chunks, they are an even number, and about equal.
        counts = range(2 * max(-(-self.chunks // (2 * together)), 2), self.chunks, 2)
        return next((count for count in counts if -self.chunks % count <= self.chunks // 10), self.chunks)

    def rows(self, chunk: int) -> slice:
        return chunk_rows(chunk, self.chunk_size, self.scenarios)

    def __repr__(self) -> str:
        return f"Plan({len(self.deals)} deals, {self.scenarios:,} scenarios in {self.chunks:,} chunks)"


def loans_under(owner: str, deal: Deal, measure: MeasureChange | None) -> LoanTable:
    """A deal's loans, with the curves that run from today under `measure`."""
    return under_measure(owner, deal.pool.loans, measure)


def under_measure(owner: str, loans: LoanTable, measure: MeasureChange | None) -> LoanTable:
    loans = loans.seasoned()
    return loans if measure is None else MEASURE.check(owner, "measure", measure).change_loans(loans).seasoned()


def _for_the_run(
    owner: str, measure: MeasureChange | None, change: LoanChange | None, deal: Deal, loans: LoanTable
) -> LoanTable:
    loans = under_measure(owner, loans, measure)
    return loans if change is None else change(deal, loans).seasoned()


def merged_times(*times: FloatArray) -> FloatArray:
    merged = np.unique(np.concatenate(times))
    return merged[np.diff(merged, prepend=-1) > SAME_DATE]


def _default_steps(dates: FloatArray, pools: Sequence[ResolvedPool], obligors: Obligors) -> FloatArray:
    """Every payment date, and every date on which a borrower's loan stops being at risk while another goes on."""
    horizon, longest = np.concatenate([pool.horizon for pool in pools]), np.zeros(len(obligors))
    np.maximum.at(longest, obligors.of_loan, horizon)
    return merged_times(dates, horizon[horizon < longest[obligors.of_loan] - SAME_DATE])[1:]


def _question_clocks(owner: str, deals: Sequence[Deal], pools: Sequence[ResolvedPool], obligors: Obligors) -> None:
    """A borrower defaults after the same years in each pool, which are different dates if the cut-offs differ."""
    closings = {deal.name: deal.payment_dates.closing for deal in deals if deal.payment_dates}
    closings |= {deal.name: deal.trade_date for deal in deals if deal.trade_date}
    if not closings or len(obligors) == len(obligors.loans):
        return
    cutoffs = [pool.group.pool.cutoff or closings.get(pool.group.key[0]) for pool in pools]
    days = np.repeat([day.toordinal() if day else np.nan for day in cutoffs], [len(pool.loans) for pool in pools])
    first = np.full(len(obligors), np.nan)
    np.fmin.at(first, obligors.of_loan, days)
    for row in np.flatnonzero((apart := days - first[obligors.of_loan]) > _CLOCKS_APART)[:1]:
        warn(
            f"{owner}: the loans of obligor {show(obligors.loans.obligor[row])} have cut-offs {apart[row]:,.0f} days "
            "apart. Each curve runs from its own cut-off, so they default that far apart too. To have them default "
            "on one date, start them from one cut-off."
        )


def _check_purchases(owner: str, deals: Sequence[Deal], model: DefaultModel, risk: LoanChange) -> None:
    copula = model.copula if isinstance(model, CreditCycle) else model
    for deal in (deal for deal in deals if deal.buying):
        if not isinstance(copula, CopulaModel):
            raise StructraError(
                f'{owner}: deal "{deal.name}" buys loans, which default by their probability given the factors, and '
                f"{type(model).__name__} has none: it is no CopulaModel. Use a copula, or a CreditCycle."
            )
        bought = risk(deal, LoanTable.of([loan for loan, _ in deal.buying.purchases]))
        model.check(Obligors.of(bought, np.unique(bought.maturity)))
        for sector, _ in bought.sector.groups():
            copula.for_sector(sector)


def _spare_time(deals: Sequence[Deal]) -> float:
    """A dated deal's vintages run for whole periods from a date that may have been rolled."""
    return 0.1 * any(deal.buying and deal.payment_dates for deal in deals)


def _question_cycle(owner: str, cycle: CreditCycle, pools: Sequence[ResolvedPool]) -> None:
    for group in (pool.group for pool in pools if pool.group.bought > cycle.step / 4):
        warn(
            f'{owner}: in deal "{group.key[0]}", group "{group.name}" is bought {group.bought:.3g} years after '
            "closing. It counts the cycle's steps from its own cut-off, so it meets good and bad times that much later."
        )
        return


def _random_index(owner: str, deals: Sequence[Deal], pools: Sequence[ResolvedPool]) -> ShortRateModel | None:
    indexes: list[Any] = [it.index for deal in deals for it in floating_coupons(deal) if follows_paths(it)]
    indexes += [pool.group.prepayment_model.rates for pool in pools if pool.group.prepayment_model]
    for index in indexes:
        if index != indexes[0]:
            raise StructraError(
                f"{owner}: coupons or prepayments follow two rate models, {show(indexes[0])} and {show(index)}, and "
                "nothing says how they move together. Give them all the same one."
            )
    return indexes[0] if indexes else None


def _widest(deals: Sequence[Deal], pools: dict[tuple[Any, ...], ResolvedPool], sampler: Sampler, coupled: bool) -> int:
    by_deal: dict[str, list[ResolvedPool]] = {}
    for key, pool in pools.items():
        by_deal.setdefault(key[0], []).append(pool)

    def cells(deal: Deal) -> int:
        own = by_deal.get(deal.name, [])
        by_cohort = max((pool.cells(at_any_risk=coupled) for pool in own), default=0)
        by_group = 9 * len(deal.pool.assets.groups) + 25 * bool(deal.buying)
        if buckets := sum(bool(pool.group.prepayment_model) for pool in own):
            by_group += 20 + buckets
        return (deal.timetable.periods + 1) * (20 + 5 * len(deal.tranches) + by_cohort + by_group)

    holders = sum(5 * len(deal.dates) for deal in deals if deal.pool.holdings)
    memory = max(map(cells, deals)) + holders + sampler.cells + sum(1 + len(deal.tranches) for deal in deals)
    return min(_CHUNK_SCENARIOS, _CHUNK_CELLS // memory)


def _chunk_size(widest: float, scenarios: int) -> int:
    # A few equal chunks, in an even number, keep a small machine's cores busy to the end.
    chunks = max(math.ceil(scenarios / max(int(widest), 1)), min(scenarios // 4_000, 4))
    return math.ceil(scenarios / (chunks + chunks % 2 * (chunks > 1)))
