"""Rep lines under a copula: draw what share of each line defaults in each period."""

from collections.abc import Callable, Iterator
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import group_rows, split_rows
from structra.engine.defaults.probabilities import Marginals, as_hazard
from structra.engine.events import LineShares
from structra.engine.pools.resolved import ResolvedPool
from structra.engine.pools.schedules import default_shares
from structra.models.cycle.thresholds import SteppedCurve, Thresholds

LINES_AT_ONCE = 8


@final
@attrs.frozen(eq=False)
class RepLines:
    """Lines of one pool whose curves pass through few enough probabilities to ask the copula about all at once.

    Attributes:
        curve: Those, rising from 0; `place` (lines, periods + 1) says which a line has reached by each date.
    """

    rows: IntArray
    borrowers: FloatArray
    curve: Marginals | SteppedCurve
    place: IntArray

    def draw(self, stream: Callable[[int], np.random.Generator], given: FloatArray) -> Iterator[LineShares]:
        """`stream` serves the line in a row, and `given` is `curve` given the factors: (probabilities, scenarios)."""
        hazards = as_hazard(given) if np.isfinite(self.borrowers).any() else given
        for start in range(0, len(self.rows), LINES_AT_ONCE):
            part = slice(start, start + LINES_AT_ONCE)
            shares = np.empty((len(self.rows[part]), self.place.shape[1] - 1, given.shape[1]))
            lines = zip(shares, self.rows[part], self.borrowers[part], self.place[part], strict=True)
            for share, row, borrowers, place in lines:
                if borrowers == np.inf:
                    np.maximum(np.subtract(given[place[1:]], given[place[:-1]], out=share), 0, out=share)
                else:
                    from structra.engine.defaults.line_loop import share_defaults

                    share_defaults(stream(row), int(borrowers), hazards, place, share)
            yield LineShares(self.rows[part], shares)


def find_lines(pool: ResolvedPool, copula: IntArray, cycle: Thresholds | None) -> list[RepLines]:
    loans = pool.loans
    rows = np.flatnonzero(loans.borrowers > 1)
    if not rows.size:
        return []
    if cycle is not None:
        kind, _ = group_rows(loans.hazard_scale[rows], loans.base_curve.codes[rows], copula[rows])
        return [_in_a_cycle(pool, rows[part], cycle) for part in split_rows(kind)]
    rows = rows[np.lexsort((loans.hazard_scale[rows], loans.base_curve.codes[rows], copula[rows]))]
    by_date = default_shares(pool.group, loans.take(rows))
    found, start, seen = [], 0, set[float]()
    for end in range(1, len(rows) + 1):
        seen.update(by_date[end - 1].tolist())
        if (
            end == len(rows)
            or copula[rows[end]] != copula[rows[start]]
            or len(seen) > (LINES_AT_ONCE - 1) * by_date.shape[1]
        ):
            probabilities, members = np.unique(by_date[start:end]), rows[start:end]
            place = np.searchsorted(probabilities, by_date[start:end])
            curve = Marginals(int(copula[rows[start]]), tuple(probabilities.tolist()))
            found.append(RepLines(members, loans.borrowers[members], curve, place))
            start, seen = end, set()
    return found


def _in_a_cycle(pool: ResolvedPool, rows: IntArray, cycle: Thresholds) -> RepLines:
    """For lines that share a curve."""
    at_risk = np.minimum(pool.group.dates, pool.horizon[rows, None])
    times = np.unique(at_risk)
    return RepLines(
        rows, pool.loans.borrowers[rows], cycle.curve(pool.loans.take(rows[:1]), times), np.searchsorted(times, at_risk)
    )
