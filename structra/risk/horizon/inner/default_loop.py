"""The compiled loops that list separate borrowers' defaults, in a time that follows the classes and the defaults."""

import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.engine.compiled import compiled, inlined


@inlined
def _at(row: FloatArray, place: float) -> float:
    below = np.uint32(place)
    return row[below] + (place - below) * (row[below + np.uint32(1)] - row[below])  # type: ignore[no-any-return]


@inlined
def _lasting(row: FloatArray, start: float, end: float) -> float:
    left = 1.0 - _at(row, start)
    return min(max((1.0 - _at(row, end)) / left, 0.0), 1.0) if left > 0 else 1.0 * (start == end)


@inlined
def _point(row: FloatArray, places: FloatArray, kind: int, bounds: IntArray, level: float) -> int:
    """The first at which a member's chance of survival has fallen to `level`."""
    stage = 0
    while stage < len(bounds) - 2:
        lasting = _lasting(row, places[kind, bounds[stage]], places[kind, bounds[stage + 1] - 1])
        if lasting <= level:
            break
        stage, level = stage + 1, level / lasting
    low, span = bounds[stage], bounds[stage + 1] - 1 - bounds[stage]
    reached = 1.0 - level * (1.0 - _at(row, places[kind, low]))
    while span > 1:
        half = span >> 1
        low, span = low + half * (_at(row, places[kind, low + half]) < reached), span - half
    return low + 1  # type: ignore[no-any-return]


@compiled
def _of_one_row(
    rng: np.random.Generator,
    row: FloatArray,
    places: FloatArray,
    bounds: IntArray,
    starts: IntArray,
    copies: int,
    dead: np.ndarray,
    found: IntArray,
) -> int:
    """Fill `found` with the member, the copy and the point of each default, and return their number.

    An exponential variate is used up by the hazards of those who survive, and what is left dates the next default.
    """
    count, wait = 0, rng.standard_exponential()
    for kind in range(len(places)):
        members, survival = starts[kind + 1] - starts[kind], 1.0
        for stage in range(len(bounds) - 1 if members else 0):
            survival *= _lasting(row, places[kind, bounds[stage]], places[kind, bounds[stage + 1] - 1])
        hazard, trial = -np.log(max(survival, 1e-20)), 0
        while wait < hazard * (members * copies - trial):
            skipped = min(int(wait / hazard), members * copies - trial - 1)
            trial += skipped
            copy = trial if members == 1 else trial // members
            member = starts[kind] + trial - copy * members
            if not dead[member]:
                found[count, 0], found[count, 1] = member, copy
                found[count, 2] = _point(row, places, kind, bounds, np.exp(skipped * hazard - wait))
                count += 1
            trial, wait = trial + 1, rng.standard_exponential()
        wait -= hazard * (members * copies - trial)
    return count


@compiled
def list_defaults(
    rng: np.random.Generator,
    table: FloatArray,
    places: FloatArray,
    bounds: IntArray,
    starts: IntArray,
    copies: int,
    dead: np.ndarray,
) -> IntArray:
    """(3, defaults): the member, the scenario and the point. The arrays are those of `Stages`.

    Each row of `table` serves `copies` scenarios, a table's length apart. Class k has the members from `starts[k]`.
    Those who are `dead` do not default again. It is (rows, members), and its rows repeat down the table.
    """
    own, found, count = np.empty((starts[-1] * copies, 3), dtype=np.int32), np.empty((3, 1024), dtype=np.int32), 0
    for scenario in range(len(table)):
        added = _of_one_row(rng, table[scenario], places, bounds, starts, copies, dead[scenario % len(dead)], own)
        if count + added > found.shape[1]:
            earlier, found = found, np.empty((3, 2 * (count + added)), dtype=np.int32)
            for column in range(3):
                for entry in range(count):
                    found[column, entry] = earlier[column, entry]
        for entry in range(added):
            found[0, count + entry], found[2, count + entry] = own[entry, 0], own[entry, 2]
            found[1, count + entry] = scenario + len(table) * own[entry, 1]
        count += added
    return found[:, :count]
