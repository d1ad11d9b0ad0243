"""Least squares over a whole box, for misses that are costly, may be noisy, and may have several minima."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray

# From a point of the unit cube to its misses, whose squares are summed.
Misses = Callable[[FloatArray], FloatArray]

# Minima that are nearer than this on every axis are one.
APART = 0.03

_POINTS_ON_A_LINE, _MOST_DOUBLINGS = 21, 10
_MOST_STEPS = 50
# Of a minimum's place, and the step for the slopes of misses that are smooth.
PRECISION = 1e-6


class _KnownValley(Exception):
    """A descent has met the trail of an earlier one, and would only follow it."""


@final
@attrs.frozen
class Axis:
    """A parameter's bounds, laid on 0 to 1 half evenly and half by logarithms, as prices move fastest at low values."""

    low: float
    high: float

    def position(self, value: float) -> float:
        width = self.high - self.low
        unit = max(self.low, width / 1e4) if self.low > 0 else width / 100
        return ((value - self.low) / width + math.log1p((value - self.low) / unit) / math.log1p(width / unit)) / 2

    def value(self, position: float) -> float:
        from scipy import optimize

        precision = 1e-14 * (self.high - self.low)
        return float(
            optimize.brentq(lambda value: self.position(value) - position, self.low, self.high, xtol=precision)
        )


@final
@attrs.frozen(eq=False)
class Minimum:
    """Where one descent ended. `misfit` is the root of the sum of the squared misses there."""

    point: FloatArray
    misfit: float
    has_settled: bool


def local_minima(misses: Misses, guess: FloatArray, step_at: Callable[[FloatArray], float]) -> list[Minimum]:
    """The distinct minima below the best dips of a scan of the unit cube, lowest first.

    `guess` joins the scan. `step_at` gives the step over which to take slopes near a point.
    """
    points = np.unique(np.vstack([_scan(len(guess)), guess]), axis=0)
    starts = _dips(points, np.array([misses(point) for point in points]))
    found: list[Minimum] = []
    trails: list[FloatArray] = []

    def descend_from(starts: Iterable[FloatArray]) -> None:
        for start in starts:
            with contextlib.suppress(_KnownValley):
                found.append(_descend(misses, start, step_at(start), trails))

    descend_from(starts[: 2 + 2 * len(guess)])
    if len(guess) == len(misses(guess)) == 1:
        # Near a turn of a single miss, a second root can lie between the same two points of the scan.
        best = min(found, key=lambda minimum: minimum.misfit).point
        descend_from(np.clip(best + side * APART, 0, 1) for side in (-2, 2))
    distinct: list[Minimum] = []
    for minimum in sorted(found, key=lambda minimum: minimum.misfit):
        if all(np.abs(minimum.point - other.point).max() > APART for other in distinct):
            distinct.append(minimum)
    return distinct


def slopes(misses: Misses, point: FloatArray, step: float) -> FloatArray:
    """(misses, axes): central differences, cut short at the cube's faces."""
    columns = []
    for move in step * np.eye(len(point)):
        above, below = np.minimum(point + move, 1), np.maximum(point - move, 0)
        columns.append((misses(above) - misses(below)) / (above - below).sum())
    return np.column_stack(columns)


def _scan(axes: int) -> FloatArray:
    if axes == 1:
        return np.linspace(0, 1, _POINTS_ON_A_LINE)[:, None]
    from scipy.stats import qmc

    inside = qmc.Sobol(axes, scramble=False).random_base2(min(axes + 4, _MOST_DOUBLINGS))
    return np.vstack([list(itertools.product([0.0, 1.0], repeat=axes)), inside])


def _dips(points: FloatArray, misses: FloatArray) -> list[FloatArray]:
    """Where to start, best first. Misses are joined by straight lines, to show a narrow valley between two points."""
    axes = points.shape[1]
    rows: IntArray = np.arange(len(points))
    neighbours: IntArray
    if axes == 1:
        neighbours = np.clip(rows[:, None] + [-1, 1], 0, rows[-1])
    else:
        neighbours = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)[:, 1 : 2 * axes + 2]
    changes = misses[neighbours] - misses[:, None]
    lengths = np.maximum(np.square(changes).sum(axis=2), np.finfo(float).tiny)
    # Each point answers for its own half of each line.
    shares = np.clip(-np.einsum("pnm,pm->pn", changes, misses), 0, lengths / 2) / lengths
    depths = np.linalg.norm(misses[:, None] + shares[..., None] * changes, axis=2)
    best = depths.argmin(axis=1)
    lowest = points + shares[rows, best, None] * (points[neighbours[rows, best]] - points)
    order = np.argsort(depths.min(axis=1), kind="stable")
    rank = order.argsort()
    # The best few count even beside a better one, since two valleys can lie that close.
    is_dip = (rank <= rank[neighbours].min(axis=1)) | (rank <= axes)
    starts: list[FloatArray] = []
    for point in lowest[order[is_dip[order]]]:
        if all(np.abs(point - other).max() > APART for other in starts):
            starts.append(point)
    return starts


def _forward_slopes(misses: Misses, point: FloatArray, step: float) -> FloatArray:
    moves = np.diag(np.where(point < 0.5, step, -step))
    return np.column_stack([(misses(point + move) - misses(point)) / move.sum() for move in moves])


def _descend(misses: Misses, start: FloatArray, step: float, trails: list[FloatArray]) -> Minimum:
    """`trails` holds the points through which earlier descents went, and gains this one's."""
    from scipy import optimize

    # SciPy's steps and tolerances are relative to the point, so it is given a cube that is moved away from 0.
    first = np.clip(start, 1e-3, 1 - 1e-3) + 1
    near, far = (_forward_slopes(misses, first - 1, size) for size in (PRECISION, 100 * PRECISION))
    is_smooth = np.linalg.norm(near - far) < np.linalg.norm(far) / 20

    earlier = np.reshape(trails, (-1, len(start)))

    def gradient(moved: FloatArray) -> FloatArray:
        point = moved - 1
        for other in earlier[np.abs(earlier - point).max(axis=1) < APART / 2]:
            if np.linalg.norm(misses(other)) <= np.linalg.norm(misses(point)):
                raise _KnownValley
        trails.append(point)
        return _forward_slopes(misses, point, PRECISION) if is_smooth else slopes(misses, point, step)

    result = optimize.least_squares(
        lambda moved: misses(moved - 1),
        first,
        gradient,
        bounds=(1, 2),
        xtol=max(PRECISION, step**2 / 10),
        ftol=1e-8,
        gtol=1e-14,
        max_nfev=_MOST_STEPS * len(start),
    )
    # It only ever nears a face, so the face itself is tried.
    inside = result.x - 1
    on_face = np.where(np.abs(inside - inside.round()) < 1e-3, inside.round(), inside)
    point = min(on_face, inside, key=lambda point: float(np.linalg.norm(misses(point))))
    return Minimum(point, float(np.linalg.norm(misses(point))), result.status > 0)
