"""Defaults as lists, so that work follows the defaults and not loans × scenarios."""

from typing import final

import attrs
import numpy as np

from structra.errors.validators import FloatArray, IntArray

INDEX = np.uint32


@final
@attrs.frozen(eq=False)
class Events:
    """Defaults, an entry each: whose it is, in which scenario, and in which step of the plan's `times`.

    `recovered` is in currency, where a default model simulates the collateral.
    """

    row: IntArray
    scenario: IntArray
    step: IntArray
    recovered: FloatArray | None = None

    def take(self, entries: np.ndarray) -> "Events":
        recovered = None if self.recovered is None else self.recovered[entries]
        return Events(self.row[entries], self.scenario[entries], self.step[entries], recovered)

    def __len__(self) -> int:
        return len(self.row)


@final
@attrs.frozen(eq=False)
class Counts:
    """The defaults among a pool's `rows`, loans that are alike in every way: (periods, scenarios)."""

    rows: IntArray
    defaults: FloatArray
