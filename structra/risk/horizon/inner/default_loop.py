"""The compiled loop that lists separate borrowers' defaults, in a time that follows the classes and the defaults."""

import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.engine.compiled import compiled, inlined


@inlined
def _at(row: FloatArray, place: float) -> float:
    below = int(place)
    return float(row[below] + (place - below) * (row[below + 1] - row[below]))


@inlined
def _lasting(row: FloatArray, start: float, end: float) -> float:
    left = 1.0 - _at(row, start)
    return min(max((1.0 - _at(row, end)) / left, 0.0), 1.0) if left > 0 else 1.0 * (start == end)


@compiled
def list_defaults(
    rng: np.random.Generator, table: FloatArray, places: FloatArray, bounds: IntArray, starts: IntArray, copies: int
) -> IntArray:
    """(defaults, 3): the member, the scenario and the point. The arrays are those of `Stages`.

    Each row of `table` serves `copies` scenarios, a table's length apart. Class k has the members from `starts[k]`.
    One exponential variate is used up by the hazards of those who survive, and what is left dates the next default.
    """
    found, count, wait = np.empty((1024, 3), dtype=np.int32), 0, rng.standard_exponential()
    for scenario in range(len(table)):
        row = table[scenario]
        for kind in range(len(places)):
            members, place, survival = starts[kind + 1] - starts[kind], places[kind], 1.0
            if not members:
                continue
            for stage in range(len(bounds) - 1):
                survival *= _lasting(row, place[bounds[stage]], place[bounds[stage + 1] - 1])
            hazard, trial = -np.log(max(survival, 1e-20)), 0
            while wait < hazard * (members * copies - trial):
                skipped = min(int(wait / hazard), members * copies - trial - 1)
                level, trial = np.exp(skipped * hazard - wait), trial + skipped
                low = high = 0
                for stage in range(len(bounds) - 1):
                    low, high = bounds[stage], bounds[stage + 1] - 1
                    lasting = _lasting(row, place[low], place[high])
                    if lasting <= level:
                        break
                    level /= lasting
                start = place[low]
                while high - low > 1:
                    middle = (low + high) // 2
                    if _lasting(row, start, place[middle]) <= level:
                        high = middle
                    else:
                        low = middle
                if count == len(found):
                    found = np.concatenate((found, found))
                found[count, 0] = starts[kind] + trial % members
                found[count, 1] = scenario + len(table) * (trial // members)
                found[count, 2] = high
                count, trial, wait = count + 1, trial + 1, rng.standard_exponential()
            wait -= hazard * (members * copies - trial)
    return found[:count]
