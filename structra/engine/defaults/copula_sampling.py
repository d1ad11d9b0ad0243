"""Defaults under a copula or a credit cycle: counts for like loans and rep lines, and blocks for the rest."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import Coded, split_rows
from structra.deals.loan import SAME_DATE
from structra.engine.defaults.blocks import Blocks
from structra.engine.defaults.counts import LikeLoans, find_like_loans
from structra.engine.defaults.cycle_blocks import CycleBlocks
from structra.engine.defaults.lines import LINES_AT_ONCE, RepLines, find_lines
from structra.engine.defaults.pairing import borrower_identities
from structra.engine.defaults.probabilities import Marginals, paired_conditional, rising_conditional
from structra.engine.defaults.sampling import Draw, Sampler, pool_starts, refuse_security
from structra.engine.defaults.timing import Hazards
from structra.engine.events import INDEX, Counts, Events, LineShares
from structra.engine.pools.resolved import ResolvedPool
from structra.engine.streams import generator
from structra.errors import show
from structra.market.recovery import Security
from structra.models.copula import COPULA, CopulaModel
from structra.models.cycle.model import CyclePaths
from structra.models.cycle.thresholds import SteppedCurve
from structra.models.measure import MeasureChange, changes_factors, draw_weighted_factors
from structra.models.obligors import Obligors

# The section of the borrowers that have several loans; every other section is a pool's number.
_SHARED = -1


@final
@attrs.frozen(eq=False)
class SharedLoans:
    """A pool's loans whose borrowers have others too, in order of borrower, with each one's last step at risk."""

    rows: IntArray
    obligor: IntArray
    last_step: IntArray

    def defaults(self, of_obligors: Events, obligors: int) -> Events:
        loans_each = np.bincount(self.obligor, minlength=obligors)
        repeats = loans_each[of_obligors.row]
        event = np.repeat(np.arange(len(repeats)), repeats)
        first = (loans_each.cumsum() - loans_each)[of_obligors.row]
        loan = np.arange(len(event)) + np.repeat(first - (repeats.cumsum() - repeats), repeats)
        events = Events(self.rows[loan], of_obligors.scenario[event], of_obligors.step[event])
        return events.take(events.step <= self.last_step[loan])


@final
@attrs.frozen(eq=False)
class CopulaSampler(Sampler):
    """With `coupled`, every borrower keeps its own random number whatever its risk: slower, but comparable.

    Under a `cycle`, `model` is its copula. `identities` has each pool's numbers for its loans' borrowers.
    """

    model: CopulaModel
    cycle: CyclePaths | None
    measure: MeasureChange | None
    coupled: bool
    identities: list[IntArray]
    pools: tuple[ResolvedPool, ...]
    obligors: int
    copulas: Coded
    like_loans: tuple[list[LikeLoans], ...]
    lines: tuple[list[RepLines], ...]
    blocks: tuple[Blocks | CycleBlocks, ...]
    shared: dict[int, SharedLoans]
    expected_events: float

    @staticmethod
    def build(
        model: CopulaModel,
        cycle: CyclePaths | None,
        measure: MeasureChange | None,
        obligors: Obligors,
        pools: tuple[ResolvedPool, ...],
        coupled: bool,
    ) -> "CopulaSampler":
        loans, starts, times = obligors.loans, pool_starts(pools), obligors.times
        for recovery in loans.recovery_model.values:
            if isinstance(recovery, Security):
                raise refuse_security(model, recovery)
        # A loan without a sector has the code −1, and so takes the last.
        sectors = [*loans.sector.values, *([] if loans.sector.given.all() else [None])]
        by_sector = Coded.of(
            COPULA.check(type(model).__name__, f"what for_sector({show(sector)}) returned", model.for_sector(sector))
            for sector in sectors
        )
        copulas = Coded(by_sector.codes[loans.sector.codes], by_sector.values)
        pool_of_loan = np.repeat(np.arange(len(pools)), np.diff(starts))
        row_of_loan = np.arange(len(loans)) - starts[pool_of_loan]
        horizon = np.concatenate([pool.horizon for pool in pools])
        probability = np.concatenate([pool.probability for pool in pools])
        is_shared = np.bincount(obligors.of_loan)[obligors.of_loan] > 1

        single = ~is_shared & (probability > 0) & (loans.borrowers == 1)
        like_loans, lines, thresholds = [], [], cycle and cycle.thresholds
        for pool, start, end in zip(pools, starts, starts[1:], strict=False):
            own = copulas.codes[start:end]
            like_loans.append([] if coupled else find_like_loans(pool, single[start:end], own, thresholds))
            lines.append(find_lines(pool, own, thresholds))
            for like in like_loans[-1]:
                single[start + like.rows] = False

        # A shared borrower is drawn once, through the loan that is at risk the longest.
        sharing = np.flatnonzero(is_shared)
        sharing = sharing[np.lexsort((-horizon[sharing], obligors.of_loan[sharing]))]
        is_longest = np.diff(obligors.of_loan[sharing], prepend=-1) > 0
        longest = sharing[is_longest][np.cumsum(is_longest) - 1]
        last_step = np.where(
            horizon[sharing] >= horizon[longest] - SAME_DATE,
            len(times),
            np.searchsorted(times, horizon[sharing] + SAME_DATE) - 1,
        )
        shared = {
            int(pool_of_loan[sharing[part[0]]]): SharedLoans(
                row_of_loan[sharing[part]].astype(INDEX), obligors.of_loan[sharing[part]], last_step[part]
            )
            for part in split_rows(pool_of_loan[sharing])
        }
        drawn = np.concatenate([np.flatnonzero(single), sharing[is_longest & (probability[sharing] > 0)]])
        section = np.where(is_shared, _SHARED, pool_of_loan)
        rows = np.where(is_shared, obligors.of_loan, row_of_loan)
        identity = borrower_identities(pools, obligors) if coupled else obligors.of_loan

        def blocks_of(who: IntArray) -> Blocks | CycleBlocks:
            members = section[who], rows[who], identity[who]
            if cycle is not None:
                return CycleBlocks.build(cycle, loans.take(who), horizon[who], *members, times)
            return Blocks.of(copulas[who[0]], Hazards.of(loans.take(who), horizon[who], times), *members)

        blocks = tuple(blocks_of(drawn[part]) for part in split_rows(copulas.codes[drawn]))
        expected = float(probability[single | is_shared].sum())
        return CopulaSampler(
            model,
            cycle,
            measure,
            coupled,
            np.split(identity, starts[1:-1]) if coupled else [],
            pools,
            len(obligors),
            copulas,
            tuple(like_loans),
            tuple(lines),
            blocks,
            shared,
            expected,
        )

    @property
    def cells(self) -> int:
        for_lines = 6 * LINES_AT_ONCE * max((each.place.shape[1] for pool in self.lines for each in pool), default=0)
        for_lines += 3 * self.cycle.steps * self.cycle.cycle.width if self.cycle else 0
        if (
            self.coupled and not self.cycle
        ):  # Runs that are compared must be cut into the same chunks, whatever their risk and model.
            return 2_000 + self.obligors // 8 + for_lines
        shared = sum(float(self.pools[pool].probability[loans.rows].sum()) for pool, loans in self.shared.items())
        if changes_factors(self.measure):  # It aims at scenarios in which far more default than on average.
            shared = max(shared, sum(len(loans.rows) for loans in self.shared.values()) / 2)
        return sum(blocks.cells for blocks in self.blocks) + int(8 * shared) + for_lines

    @property
    def work(self) -> float:
        for_lines = 2 * sum(each.place.size for pool in self.lines for each in pool)
        if self.coupled:
            return self.obligors / 4 * (self.cycle.steps if self.cycle else 1) + for_lines
        pairs = zip(self.pools, self.like_loans, strict=True)
        for_counts = 4 * sum((len(pool.group.dates) - 1) * len(like) for pool, like in pairs)
        return self.expected_events + for_counts + for_lines

    def given(self, curve: Marginals | SteppedCurve, factors: FloatArray) -> FloatArray:
        """(the curve's probabilities, scenarios): each given the factors."""
        if isinstance(curve, Marginals):
            given = rising_conditional(self.copulas.values[curve.copula], np.array(curve.probabilities), factors)
        else:
            assert self.cycle is not None
            given = self.cycle.conditional(curve, factors)
        return np.ascontiguousarray(given.T)

    def states(
        self, factors: FloatArray, pool: int, rows: IntArray, scenario: IntArray, time: FloatArray
    ) -> FloatArray:
        """`Draw.states`, for scenarios with these factors."""
        loans, copulas, cycle = self.pools[pool].loans, self.copulas, self.cycle
        to_maturity = loans.default_probability(loans.maturity[:, None])[rows, 0]
        copula = copulas.codes[pool_starts(self.pools)[pool] + rows]
        step = cycle.step_at(time) if cycle else np.zeros_like(copula)
        states = np.empty(len(rows))
        for part in split_rows(copula + len(copulas.values) * step):
            model = copulas.values[copula[part[0]]]
            own = cycle.of_step(factors, step[part[0]]) if cycle else factors
            states[part] = paired_conditional(model, to_maturity[part], own, scenario[part])
        return states

    def draw(self, seed: int, chunk: int, size: int) -> Draw:
        return _CopulaDraw(self, seed, chunk, size)


class _CopulaDraw(Draw):
    def __init__(self, sampler: CopulaSampler, seed: int, chunk: int, size: int) -> None:
        self.sampler, self.rng = sampler, generator(seed, chunk, "defaults")
        rng, measure = generator(seed, chunk, "factors"), sampler.measure
        self.factors, self.weights = (
            sampler.cycle.draw(measure, rng, size)
            if sampler.cycle
            else draw_weighted_factors(sampler.model, measure, rng, size)
        )
        self.key = self.rng.integers(2**64, dtype=np.uint64) if sampler.coupled else None
        self.prepared = [blocks.prepare(self.factors) for blocks in sampler.blocks]
        self.shared = list(self._draw_section(_SHARED))
        self.line_rng = generator(seed, chunk, "rep lines") if any(sampler.lines) else self.rng
        self.latest: tuple[Any, FloatArray] | None = None

    def counts(self, pool: int) -> Iterable[Counts | LineShares]:
        for like in self.sampler.like_loans[pool]:
            # Pools that follow each other often share their chances.
            if self.latest is None or self.latest[0] != like.curve:
                self.latest = like.curve, like.chances(self.sampler.given(like.curve, self.factors))
            yield like.draw(self.rng, self.latest[1])
        stream = functools.partial(self._line_stream, pool)
        for lines in self.sampler.lines[pool]:
            yield from lines.draw(stream, self.sampler.given(lines.curve, self.factors))

    def _line_stream(self, pool: int, row: int) -> np.random.Generator:
        """How many numbers a line uses depends on its risk, so in runs that are compared each has its own."""
        if self.key is None:
            return self.line_rng
        return np.random.default_rng([int(self.key), int(self.sampler.identities[pool][row])])

    def events(self, pool: int) -> Iterator[Events]:
        yield from self._draw_section(pool)
        if pool in self.sampler.shared:
            yield from (self.sampler.shared[pool].defaults(events, self.sampler.obligors) for events in self.shared)

    def states(self, pool: int, rows: IntArray, scenario: IntArray, time: FloatArray) -> FloatArray:
        return self.sampler.states(self.factors, pool, rows, scenario, time)

    def _draw_section(self, section: int) -> Iterator[Events]:
        for blocks, prepared in zip(self.sampler.blocks, self.prepared, strict=True):
            if section in blocks.blocks_of_section:
                yield from blocks.draw(section, prepared, self.rng, self.key)
