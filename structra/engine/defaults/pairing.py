"""Common random numbers: what lets a loan keep its draws when other loans, or its own terms, change."""

from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.engine.pools.resolved import ResolvedPool
from structra.market.recovery import Recovery
from structra.models.obligors import Obligors

# Any large odd number. It sets the borrowers of a rep line that is written out apart from all the loans.
_NEXT_IN_LINE = np.int64(0x5851F42D4C957F2D)
_LEVELS = 4096


def loan_identities(pools: Sequence[ResolvedPool]) -> list[IntArray]:
    """For each pool, a number for each loan that follows from its place in its deal.

    Its place in the plan would not do: a prepayment model sorts loans into buckets, and a random recovery writes out
    a rep line.
    """
    return [row + _NEXT_IN_LINE * in_line for row, in_line in _places(pools)]


def borrower_identities(pools: Sequence[ResolvedPool], obligors: Obligors) -> IntArray:
    """Like `loan_identities`, for all the pools' loans together, with one number for the loans of one obligor."""
    row, in_line = map(np.concatenate, zip(*_places(pools), strict=True))
    first = np.full(len(obligors), row.max())
    np.minimum.at(first, obligors.of_loan, row)
    return np.unique(first, return_inverse=True)[1][obligors.of_loan] + _NEXT_IN_LINE * in_line


def _places(pools: Sequence[ResolvedPool]) -> list[tuple[IntArray, IntArray]]:
    """For each pool, each loan's row among the graph's loans as they were given, and its place within its rep line."""
    sizes = {pool.group.key: len(pool.group.pool.loans) for pool in pools}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    places: list[tuple[IntArray, IntArray]] = []
    for pool in pools:
        own = np.arange(len(pool.loans))
        row = own if pool.source is None else pool.source - pool.group.rows.start
        places.append((starts[pool.group.key] + row.astype(np.int64), own - np.searchsorted(row, row)))
    return places


@final
@attrs.define(eq=False)
class PairedRecoveries:
    """One chunk's random recoveries, each at a probability level that is a hash of its loan and its scenario.

    The levels lie on a grid, so that a slow quantile function can be tabulated. A random `offset` keeps them unbiased.
    """

    key: np.uint64
    offset: float
    _tables: dict[int, FloatArray] = attrs.Factory(dict)

    @staticmethod
    def drawn(rng: np.random.Generator) -> "PairedRecoveries":
        return PairedRecoveries(rng.integers(2**64, dtype=np.uint64), rng.random())

    def sample(self, model: Recovery, identity: IntArray, scenario: IntArray, state: FloatArray) -> FloatArray:
        from structra.engine.defaults.draw_loops import hash_to_uniforms

        cells = (hash_to_uniforms(self.key, identity, scenario) * _LEVELS).astype(np.int64)
        if id(model) not in self._tables:
            if model.depends_on_state or len(cells) < _LEVELS // 8:
                return model.quantile((cells + self.offset) / _LEVELS, state)
            levels = (np.arange(_LEVELS) + self.offset) / _LEVELS
            self._tables[id(model)] = np.asarray(model.quantile(levels, np.full(_LEVELS, state[0])))
        return self._tables[id(model)][cells]
