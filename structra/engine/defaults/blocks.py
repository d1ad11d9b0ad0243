"""Unlike borrowers under one copula: sort by risk, bound each block's risk, and skip to the candidates."""

import math
from collections.abc import Iterator
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.engine.defaults.probabilities import as_hazard, rising_conditional
from structra.engine.defaults.timing import Hazards, Timing, choose_timing
from structra.engine.events import INDEX, Events
from structra.market.curves import probability_of
from structra.models.copula import CopulaModel

# A block ends before it would add more than this many candidates that do not default to an average scenario.
_WASTE_PER_BLOCK = 1.5


@final
@attrs.frozen(eq=False)
class Blocks:
    """Borrowers, here called members, in order of section and then of falling risk.

    Attributes:
        rows: What each member is called in its section's `Events`.
        identity: A number for each member that does not depend on its risk.
        edges: Where each block starts, and where the last ends.
        blocks_of_section: The range of blocks of each section; a section is drawn when its pool needs it.
        bound_of_block: The index in `bounds` of the default probability of the block's riskiest member.
    """

    model: CopulaModel
    timing: Timing
    rows: IntArray
    identity: IntArray
    edges: IntArray
    blocks_of_section: dict[int, tuple[int, int]]
    bounds: FloatArray
    bound_of_block: IntArray

    @staticmethod
    def of(model: CopulaModel, unsorted: Hazards, section: IntArray, rows: IntArray, identity: IntArray) -> "Blocks":
        steps = unsorted.base.shape[1]
        risk = probability_of(unsorted.at(np.arange(len(rows)), np.array(steps - 1)))
        order = np.lexsort((-risk, section))
        hazards = Hazards(unsorted.base, unsorted.base_of_member[order], unsorted.cap[order], unsorted.scale[order])
        risk, section = risk[order], section[order]
        # A block's thresholds and schedules should stay in the processor's cache while it goes through the scenarios.
        edges = _cut_blocks(risk, section, longest=min(max(48_000 // steps, 32), 512))
        sections, first = np.unique(section[edges[:-1]], return_index=True)
        ranges = zip(first.tolist(), [*first[1:].tolist(), len(edges) - 1], strict=True)
        bounds, bound_of_block = np.unique(risk[edges[:-1]], return_inverse=True)
        return Blocks(
            model,
            choose_timing(model, hazards, float(risk.sum())),
            rows[order].astype(INDEX),
            identity[order].astype(np.int64),
            edges,
            dict(zip(sections.tolist(), ranges, strict=True)),
            bounds,
            bound_of_block,
        )

    @property
    def cells(self) -> int:
        """The numbers held for each scenario of a chunk."""
        return 3 * len(self.bounds) + self.timing.cells

    def prepare(self, factors: FloatArray) -> Any:
        """What `draw` needs to know of a chunk's scenarios."""
        chance = rising_conditional(self.model, self.bounds, factors)
        candidates = chance.sum(axis=0)[self.bound_of_block] * np.diff(self.edges)
        return (
            np.ascontiguousarray(as_hazard(chance).T),
            np.append(0, candidates.cumsum()),
            self.timing.prepare(factors),
        )

    def draw(self, section: int, prepared: Any, rng: np.random.Generator, key: np.uint64 | None) -> Iterator[Events]:
        """A section's defaults, in batches. With a `key`, each member's level is a hash and `rng` is not used."""
        from structra.engine.defaults.draw_loops import hash_to_candidates, skip_to_candidates

        bounds, candidates_before, for_timing = prepared
        start, last = self.blocks_of_section.get(section, (0, 0))
        while start < last:
            end = int(np.searchsorted(candidates_before, candidates_before[start] + self.timing.batch))
            end = min(max(end - 1, start + 1), last)
            # Given the factors the candidates are independent: the chance of more than this is below 1e-30.
            expected = candidates_before[end] - candidates_before[start]
            room = int(expected + 12 * math.sqrt(expected)) + 1024
            member, scenario, level = np.empty(room, INDEX), np.empty(room, INDEX), np.empty(room)
            arguments = (self.edges[start : end + 1], self.bound_of_block[start:end], bounds, member, scenario, level)
            count = (
                skip_to_candidates(rng, *arguments)
                if key is None
                else hash_to_candidates(key, self.identity, *arguments)
            )
            if count < 0:
                raise RuntimeError("More candidates were drawn than their probabilities allow.")
            yield self.timing.defaults(for_timing, member[:count], scenario[:count], level[:count], self.rows)
            start = end


def _cut_blocks(risk: FloatArray, section: IntArray, longest: int) -> IntArray:
    edges = [0]
    for end in [*(np.flatnonzero(np.diff(section)) + 1).tolist(), len(risk)]:
        while edges[-1] < end:
            window = risk[edges[-1] : min(edges[-1] + longest, end)]
            edges.append(edges[-1] + int(np.searchsorted(np.cumsum(window[0] - window), _WASTE_PER_BLOCK)))
    return np.array(edges)
