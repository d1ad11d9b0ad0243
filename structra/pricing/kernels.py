"""The compiled loops behind exact prices: adding up independent losses, and looking up a distribution function."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from structra.engine.compiled import compiled
from structra.errors.validators import FloatArray, IntArray

# States are convolved this many abreast, so that the innermost loop is vector arithmetic however short the lattice.
LANES = 16

_NEGLIGIBLE = 1e-19


_intrinsic: Any = extending.intrinsic
# Helpers that Python never calls compile several times faster without a wrapper for it.
_helper = extending.register_jitable(error_model="numpy")


@_intrinsic
def _multiply_rows(typing: Any, total: Any, target: Any, source: Any, part: Any, move: Any, add: Any) -> Any:
    """total[target] = total[source] × part[move], or += if `add`, for C-contiguous arrays of `LANES` columns.

    Numba leaves such a loop scalar, since it cannot tell that two rows of one array never partly overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            vectors = builder.bitcast(data, ir.VectorType(ir.DoubleType(), LANES).as_pointer())
            return builder.gep(vectors, [arguments[index]])

        product = builder.fmul(builder.load(row(0, 2), align=8), builder.load(row(3, 4), align=8))
        added = builder.fadd(builder.load(row(0, 1), align=8), product)
        builder.store(builder.select(arguments[5], added, product), row(0, 1), align=8)
        return context.get_dummy_value()

    return types.void(total, types.int64, types.int64, part, types.int64, types.boolean), generate


@_helper
def _is_negligible(masses: FloatArray, point: int) -> bool:
    heavy = False
    for lane in range(LANES):
        heavy |= masses[point, lane] > _NEGLIGIBLE
    return not heavy


@_helper
def _clear(masses: FloatArray, first: int, last: int) -> None:
    for point in range(first, last + 1):
        for lane in range(LANES):
            masses[point, lane] = 0.0


@_helper
def _copy(source: FloatArray, first: int, last: int, target: FloatArray, shift: int) -> None:
    for point in range(first, last + 1):
        for lane in range(LANES):
            target[point + shift, lane] = source[point, lane]


@_helper
def _zeros(points: int) -> FloatArray:
    """(points, LANES), with rows that start on cache lines."""
    memory = np.zeros(points * LANES + 8)
    start = (64 - np.int64(memory.ctypes.data) % 64) // 8
    return memory[start : start + points * LANES].reshape(points, LANES)


@_helper
def _convolve(
    total: FloatArray, low: int, high: int, shift: int, part: FloatArray, first: int, last: int, steps: IntArray
) -> tuple[int, int, int]:
    """Add `part[first:last + 1]` to `total[low:high + 1]` in place; row i of `total` is lattice point i + shift.

    Returns the new low, high and shift. Mass beyond the lattice is dropped, and rows outside the window are zero.
    """
    shift += first
    top = len(total) - 1 - shift
    count = 0
    for point in range(first + 1, last + 1):
        if not _is_negligible(part, point):
            steps[count] = point - first
            count += 1
    for row in range(high, low - 1, -1):
        for i in range(count):
            if row + steps[i] > top:
                break
            _multiply_rows(total, row + steps[i], row, part, first + steps[i], True)
        _multiply_rows(total, row, row, part, first, False)
    if count and high >= low:
        high = max(high, min(high + steps[count - 1], top))
    while high >= low and (high > top or _is_negligible(total, high)):
        _clear(total, high, high)
        high -= 1
    while low <= high and _is_negligible(total, low):
        _clear(total, low, low)
        low += 1
    return low, high, shift


@_helper
def _spread(masses: FloatArray, lane: int, position: float, mass: float) -> int:
    """Split a mass between the two lattice points around `position`, keeping its mean. Returns the lower."""
    below = int(position)
    above = (position - below) * mass
    if below < len(masses):
        masses[below, lane] += mass - above
    if below + 1 < len(masses):
        masses[below + 1, lane] += above
    return below


@_helper
def _spread_binomial(part: FloatArray, lane: int, count: int, p: float, start: float, step: float) -> tuple[int, int]:
    """Place start + step × Binomial(count, p). Returns the first and last points that it may have touched."""
    if p <= 0 or p >= 1:
        point = _spread(part, lane, max(start + step * count * (p >= 1), 0.0), 1.0)
        return point, point + 1
    mode, odds = min(int((count + 1) * p), count), p / (1 - p)
    # Walking out from the mode and normalising is more accurate than factorials.
    most, mass, total = mode, 1.0, 1.0
    while most < count and mass > _NEGLIGIBLE:
        mass *= odds * (count - most) / (most + 1)
        most, total = most + 1, total + mass
    fewest, mass = mode, 1.0
    while fewest > 0 and mass > _NEGLIGIBLE:
        mass *= fewest / (odds * (count - fewest + 1))
        fewest, total = fewest - 1, total + mass
    mass = 1 / total
    for defaults in range(mode, most + 1):
        _spread(part, lane, max(start + step * defaults, 0.0), mass)
        mass *= odds * (count - defaults) / (defaults + 1)
    mass = 1 / total
    for defaults in range(mode, fewest, -1):
        mass *= defaults / (odds * (count - defaults + 1))
        _spread(part, lane, max(start + step * (defaults - 1), 0.0), mass)
    ends = int(max(start + step * fewest, 0.0)), int(max(start + step * most, 0.0))
    return min(ends), max(ends) + 1


@_helper
def _spread_all(
    part: FloatArray, chances: FloatArray, amounts: FloatArray, rows: IntArray, group: int, rest: int, count: int
) -> tuple[int, int]:
    """All `count` names of a class whose names have one outcome besides their `rest`."""
    first, last = len(part), 0
    for lane, row in enumerate(rows):
        step = amounts[row if len(amounts) > 1 else 0, group, 0, 0] - rest
        low, high = _spread_binomial(part, lane, count, chances[row, group, 0], rest * count, step)
        first, last = min(first, low), max(last, high)
    return first, last


@_helper
def _spread_one(
    part: FloatArray,
    chances: FloatArray,
    amounts: FloatArray,
    rows: IntArray,
    group: int,
    rest: int,
    p: FloatArray,
    left: FloatArray,
) -> tuple[int, int]:
    """One name of a class. `p` and `left` are room to work in."""
    first, last, draws = rest, rest, amounts.shape[3]
    for lane in range(LANES):
        left[lane] = 1.0
    for outcome in range(chances.shape[2]):
        for lane in range(len(rows)):
            p[lane] = chances[rows[lane], group, outcome]
            left[lane] -= p[lane]
        for draw in range(draws):
            if len(amounts) > 1:
                for lane in range(len(rows)):
                    point = _spread(part, lane, amounts[rows[lane], group, outcome, draw], p[lane] / draws)
                    first, last = min(first, point), max(last, point + 1)
                continue
            position = amounts[0, group, outcome, draw]
            below = int(position)
            for point in range(below, min(below + 1 + (position > below), len(part))):
                share = (1 - abs(position - point)) / draws
                for lane in range(len(rows)):
                    part[point, lane] += p[lane] * share
                first, last = min(first, point), max(last, point)
    if rest < len(part):
        for lane in range(len(rows)):
            part[rest, lane] += max(left[lane], 0.0)
    return first, last


@_helper
def _double(part: FloatArray, first: int, last: int, spare: FloatArray, steps: IntArray) -> tuple[int, int]:
    """Replace `part` by the distribution of the sum of two of it."""
    _copy(part, first, last, spare, 0)
    low, high, shift = _convolve(spare, first, last, 0, part, first, last, steps)
    _clear(part, first, last)
    if high < low:
        return first, first
    _copy(spare, low, high, part, shift)
    _clear(spare, low, high)
    return low + shift, high + shift


@compiled
def add_distributions(
    out: FloatArray,
    targets: IntArray,
    weights: FloatArray,
    rows: IntArray,
    chances: FloatArray,
    amounts: FloatArray,
    rests: IntArray,
    counts: IntArray,
) -> None:
    """For each of `rows`, add `weights[row]` times the distribution of the names' total to `out[targets[row]]`.

    A name of class g is at any of `amounts[row or 0, g, k]` with probability `chances[row, g, k]`, else at `rests[g]`.
    """
    points = out.shape[1]
    total, part, spare = _zeros(points), _zeros(points), _zeros(points)
    steps, p, left = np.empty(points, dtype=np.int64), np.empty(LANES), np.empty(LANES)
    for start in range(0, len(rows), LANES):
        block = rows[start : start + LANES]
        for lane in range(len(block)):
            total[0, lane] = 1.0
        low, high, shift = 0, 0, 0
        for group in range(len(counts)):
            copies = counts[group]
            if copies > 1 and amounts.shape[2] == amounts.shape[3] == 1:
                first, last = _spread_all(part, chances, amounts, block, group, rests[group], copies)
                copies = 1
            else:
                first, last = _spread_one(part, chances, amounts, block, group, rests[group], p, left)
            first, last = min(first, points - 1), min(last, points - 1)
            while copies:
                if copies % 2:
                    low, high, shift = _convolve(total, low, high, shift, part, first, last, steps)
                copies //= 2
                if copies:
                    first, last = _double(part, first, last, spare, steps)
            _clear(part, first, last)
            if high < low:
                break
        for lane, row in enumerate(block):
            for point in range(low, high + 1):
                out[targets[row], point + shift] += weights[row] * total[point, lane]
        _clear(total, low, high)


@compiled
def look_up_quintics(
    table: FloatArray, start: float, density: float, thresholds: FloatArray, location: FloatArray, scale: FloatArray
) -> FloatArray:
    """A piecewise quintic, `density` pieces to the unit from `start`, at (threshold − location) / scale."""
    values = np.empty((len(location), len(thresholds)))
    last = len(table) - 1.0
    for state in range(len(location)):
        slope = density / scale[state]
        for name in range(len(thresholds)):
            position = (thresholds[name] - location[state]) * slope - start * density
            position = min(position, last) if position > 0 else 0.0
            piece = np.uint32(position)
            x = position - piece
            value = table[piece, 3] + x * (table[piece, 4] + x * table[piece, 5])
            value = table[piece, 0] + x * (table[piece, 1] + x * (table[piece, 2] + x * value))
            values[state, name] = 0.0 if value < 0 else 1.0 if value > 1 else value
    return values
