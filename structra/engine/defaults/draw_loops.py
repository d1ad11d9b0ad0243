"""Compiled loops that draw who defaults among unlike borrowers, and when.

Each borrower has its own exponential variate, its `level`, and has defaulted by the time that its conditional
cumulative hazard reaches it. Borrowers stand in blocks; `bounds[bound_of_block[b], s]` is a hazard that nobody in
block b passes in scenario s. A borrower whose level is under the bound is a candidate.
"""

from typing import Any

import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.engine.compiled import compiled, inlined
from structra.engine.lanes import prefetch

# The cells of the noise table. They are defined here because Numba's cache does not see a change in another file.
CELL_SHIFT = 47
LOWEST_LEVEL = 2.0**-41
HIGHEST_LEVEL = float(np.nextafter(32.0, 0))
LOWEST_LEVEL_BITS = int(np.float64(LOWEST_LEVEL).view(np.uint64))

# So many candidates are bisected together, a round at a time: the searches overlap, and no branch is mispredicted.
_TOGETHER = 256
# Tables at knots are in single precision, which halves the wait for memory. Within its rounding, a doubt remains.
_SLACK = 2e-7


@compiled
def skip_to_candidates(
    rng: np.random.Generator,
    edges: IntArray,
    bound_of_block: IntArray,
    bounds: FloatArray,
    member: IntArray,
    scenario: IntArray,
    level: FloatArray,
) -> int:
    """List the candidates with one draw each, and return how many there are, or −1 if the lists are too short.

    An exponential, in units of the bound, has a geometric whole part: the borrowers to skip. What is left over is
    independent of it, and is distributed as the level of a candidate.
    """
    count = np.uint64(0)
    for block in range(len(bound_of_block)):
        start, end = np.int64(edges[block]), np.int64(edges[block + 1])
        for s in range(bounds.shape[1]):
            bound = bounds[bound_of_block[block], s]
            if bound <= 0:
                continue
            if np.int64(count) + end - start > len(member):
                return -1
            position, per_bound = start, 1 / bound
            while True:
                draw = rng.standard_exponential()
                skipped = np.int64(min(draw * per_bound, 1e9))
                position += skipped
                if position >= end:
                    break
                member[count], scenario[count], level[count] = position, s, draw - skipped * bound
                count += np.uint64(1)
                position += 1
    return np.int64(count)  # type: ignore[return-value]


@inlined
def _hashed(key: np.uint64, identity: int, scenario: int) -> Any:
    """A uniform from 0 to 1, by SplitMix64."""
    x = key + (np.uint64(scenario) << np.uint64(32) ^ np.uint64(identity)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@compiled
def hash_to_uniforms(key: np.uint64, identity: IntArray, scenario: IntArray) -> FloatArray:
    uniforms = np.empty(len(identity))
    for entry in range(len(identity)):
        uniforms[entry] = _hashed(key, identity[entry], scenario[entry])
    return uniforms


@compiled
def hash_to_candidates(
    key: np.uint64,
    identity: IntArray,
    edges: IntArray,
    bound_of_block: IntArray,
    bounds: FloatArray,
    member: IntArray,
    scenario: IntArray,
    level: FloatArray,
) -> int:
    """Like `skip_to_candidates`, but a level is a hash of `key`, the borrower and the scenario.

    It visits every borrower, and in return a borrower's level stays the same when its risk or the model changes.
    """
    count = np.uint64(0)
    for block in range(len(bound_of_block)):
        start, end = np.uint64(edges[block]), np.uint64(edges[block + 1])
        for s in range(bounds.shape[1]):
            if count + end - start > np.uint64(len(member)):
                return -1
            chance = -np.expm1(-bounds[bound_of_block[block], s])
            for position in range(start, end):
                uniform = _hashed(key, identity[position], s)
                member[count], scenario[count], level[count] = position, s, uniform
                count += np.uint64(uniform < chance)
    for event in range(count):
        level[event] = -np.log1p(-level[event])
    return np.int64(count)  # type: ignore[return-value]


@inlined
def _latents(
    level: FloatArray,
    bits: IntArray,
    scenario: IntArray,
    first: Any,
    size: Any,
    noise: FloatArray,
    location: FloatArray,
    scale: FloatArray,
    latent: FloatArray,
) -> None:
    """Fill `latent` with the latent variables of `size` candidates. `bits` is `level`, seen as whole numbers."""
    for i in range(size):
        level[first + i] = min(max(level[first + i], LOWEST_LEVEL), HIGHEST_LEVEL)
    for i in range(size):
        offset = bits[first + i] - np.uint64(LOWEST_LEVEL_BITS)
        cell = offset >> np.uint64(CELL_SHIFT)
        x = np.int64(offset & np.uint64((1 << CELL_SHIFT) - 1)) * 2.0**-CELL_SHIFT
        value = noise[cell, 0] + x * (noise[cell, 1] + x * (noise[cell, 2] + x * noise[cell, 3]))
        latent[i] = location[scenario[first + i]] + scale[scenario[first + i]] * value


@compiled
def to_latents(
    level: FloatArray, scenario: IntArray, noise: FloatArray, location: FloatArray, scale: FloatArray
) -> None:
    """Replace each candidate's level with its latent variable."""
    _latents(level, level.view(np.uint64), scenario, np.uint64(0), np.uint64(len(level)), noise, location, scale, level)


@compiled
def steps_by_thresholds(
    member: IntArray,
    scenario: IntArray,
    level: FloatArray,
    noise: FloatArray,
    location: FloatArray,
    scale: FloatArray,
    thresholds: FloatArray,
    thresholds_of_member: IntArray,
    row_of_member: IntArray,
    step: IntArray,
) -> int:
    """Keep the candidates that default, with their steps and, in place of `member`, their rows; return how many."""
    bits, steps, count = level.view(np.uint64), np.uint64(thresholds.shape[1]), np.uint64(0)
    flat, latent, found = thresholds.ravel(), np.empty(_TOGETHER), np.empty(_TOGETHER, dtype=np.uint64)
    for start in range(0, len(member), _TOGETHER):
        first, size = np.uint64(start), np.uint64(min(_TOGETHER, len(member) - start))
        _latents(level, bits, scenario, first, size, noise, location, scale, latent)
        for i in range(size):
            found[i] = thresholds_of_member[member[first + i]] * steps
        span = steps
        while span > 1:
            half = span >> np.uint64(1)
            for i in range(size):
                found[i] += half & -np.uint64(not latent[i] <= flat[found[i] + half - np.uint64(1)])
            span -= half
        for i in range(size):
            if latent[i] <= flat[found[i]]:
                who = member[first + i]
                member[count], scenario[count] = row_of_member[who], scenario[first + i]
                step[count] = found[i] - thresholds_of_member[who] * steps
                count += np.uint64(1)
    return np.int64(count)  # type: ignore[return-value]


@compiled
def bracket_steps(
    member: IntArray,
    scenario: IntArray,
    level: FloatArray,
    runs: IntArray,
    roots: tuple[FloatArray, IntArray, FloatArray, FloatArray],
    knot_of_cell: IntArray,
    knot_of_step: IntArray,
    at_knots: FloatArray,
    earliest: IntArray,
    doubtful: IntArray,
    latest: IntArray,
) -> int:
    """Find the `earliest` step in which each candidate can default; one past the last step means never.

    Those that may default later are listed in `doubtful`, each with its `latest` step, and their number is returned.
    `at_knots` is the conditional hazard by scenario and knot; `runs` are ranges of candidates in one scenario.
    Or `level` holds latent variables, and `at_knots` one row of thresholds.
    """
    base, base_of_member, cap, scale = roots
    one, steps, count = np.uint64(1), np.uint64(base.shape[1]), np.uint64(0)
    flat, top, fetched = base.ravel(), len(knot_of_cell) - 1.0, 0
    first_step, found = np.empty(_TOGETHER, dtype=np.uint64), np.empty(_TOGETHER, dtype=np.uint64)
    slope, limit, lower = np.empty(_TOGETHER), np.empty(_TOGETHER), np.empty(_TOGETHER)
    known = knot_of_step.ravel()

    def knot_at(cell: Any, i: Any) -> Any:
        return known[cell] if len(known) else knot_of_cell[np.uint64(np.int64(min(slope[i] * flat[cell], limit[i])))]

    for run in range(len(runs)):
        row, soon = min(scenario[runs[run, 0]], len(at_knots) - 1), runs[min(run + 1, len(runs) - 1)]
        for cell in range(soon[0], min(soon[1], soon[0] + _TOGETHER), 8):
            prefetch(level, cell)
            prefetch(member, cell)
            prefetch(earliest, cell)
        conditional, width = at_knots[row], at_knots.shape[1]
        # The next scenario's row is fetched a line for each candidate, so that the wait overlaps the work.
        fetched = max(fetched, (row + 1) * width)
        for start in range(runs[run, 0], runs[run, 1], _TOGETHER):
            first, size = np.uint64(start), np.uint64(min(_TOGETHER, runs[run, 1] - start))
            for i in range(size):
                who, lower[i] = member[first + i], level[first + i] - _SLACK * abs(level[first + i])
                if len(known):
                    found[i] = first_step[i] = who * steps
                else:
                    found[i] = first_step[i] = base_of_member[who] * steps
                    slope[i], limit[i] = scale[who], min(scale[who] * cap[who], top)
                prefetch(at_knots, fetched)
                fetched = min(fetched + 16, (row + 2) * width)
            span = steps + one
            while span > 1:
                half = span >> one
                for i in range(size):
                    knot = knot_at(found[i] + half - one, i)
                    found[i] += half & -np.uint64(conditional[knot + one] < lower[i])
                span -= half
            for i in range(size):
                step, end = found[i], first_step[i] + steps
                while step < end:
                    knot = knot_at(step, i)
                    if conditional[knot] > 2 * level[first + i] - lower[i] and knot:
                        break
                    step += one
                earliest[first + i] = found[i] - first_step[i]
                doubtful[count], latest[count] = first + i, step - first_step[i]
                count += np.uint64(step > found[i])
    return np.int64(count)  # type: ignore[return-value]


@compiled
def keep_defaults(member: IntArray, scenario: IntArray, step: IntArray, steps: int, row_of_member: IntArray) -> int:
    """Keep the candidates whose step is not past the last, with their rows in place of `member`; return how many."""
    count = np.uint64(0)
    for event in range(len(member)):
        member[count], scenario[count], step[count] = row_of_member[member[event]], scenario[event], step[event]
        count += np.uint64(step[event] < steps)
    return np.int64(count)  # type: ignore[return-value]


@compiled
def keep_first_defaults(
    member: IntArray, scenario: IntArray, step: IntArray, start: int, first_step: int, rows: IntArray, marks: IntArray
) -> int:
    """Keep and mark the defaults of members that have none yet, with their rows and later steps; return how many.

    `marks` has a bit for each member from `start` on, and each scenario: (members / 512, scenarios, 8).
    """
    count = np.uint64(0)
    for event in range(len(member)):
        who, s = np.uint64(member[event] - start), scenario[event]
        line, word, bit = (
            who >> np.uint64(9),
            (who >> np.uint64(6)) & np.uint64(7),
            np.uint64(1) << (who & np.uint64(63)),
        )
        is_new = (marks[line, s, word] & bit) == 0
        marks[line, s, word] |= bit
        member[count], scenario[count], step[count] = rows[member[event]], s, step[event] + first_step
        count += np.uint64(is_new)
    return np.int64(count)  # type: ignore[return-value]
