"""What a defaulted loan recovers, where that is not one fixed fraction."""

import abc
from typing import final

import attrs
import numpy as np
from scipy import special

from structra.arrays import FloatArray
from structra.errors import StructraError
from structra.validators import FRACTION, LEVEL, POSITIVE

_MEAN_LEVELS = 512


class Recovery(abc.ABC):
    """A fraction of the balance at default that is random, depends on the state of the economy, or both.

    The state is the loan's default probability to its maturity, given the copula's factors, so one recovery
    works with every copula. It may be 0 or 1. Given the state, loans recover independently.

    Write `quantile`; the other methods are optional. Each takes arrays of any shape, and returns fractions of that
    shape. `structra.testing.check_recovery` checks a subclass.
    """

    @abc.abstractmethod
    def quantile(self, levels: FloatArray, state: FloatArray) -> FloatArray:
        """The recovery, from 0 to 1, at probability `levels` in this `state`. It must not fall as the level rises.

        `levels`, `state` and the result all have one shape.
        """

    @property
    def depends_on_state(self) -> bool:
        """Override with False if `quantile` ignores the state: it is then faster, and needs no copula."""
        return True

    def sample(self, rng: np.random.Generator, state: FloatArray) -> FloatArray:
        """One draw from `rng` for each state, in the shape of `state`, with the distribution of `quantile`."""
        return self.quantile(rng.random(state.shape), state)

    def expected(self, state: FloatArray) -> FloatArray:
        """The mean in each state, in the shape of `state`. By default it is the midpoint rule on 512 quantiles."""
        levels = (np.arange(_MEAN_LEVELS) + 0.5) / _MEAN_LEVELS
        return np.asarray(sum(self.quantile(np.full(state.shape, level), state) for level in levels)) / _MEAN_LEVELS


class Security(abc.ABC):  # noqa: B024
    """A recovery in currency, which only a default model that simulates the pledged asset can give.

    With `floor_loss`, the engine recovers no more than the balance at default.
    """

    floor_loss: bool = False


@final
@attrs.frozen
class BetaRecovery(Recovery):
    """A beta-distributed recovery with this mean and standard deviation, independent of everything else."""

    mean: float = attrs.field(validator=LEVEL)
    std: float = attrs.field(validator=POSITIVE)

    def __attrs_post_init__(self) -> None:
        if self.std**2 >= self.mean * (1 - self.mean):
            raise StructraError(
                f"BetaRecovery: std is {self.std:g}; with a mean of {self.mean:g} it must be below "
                f"{(self.mean * (1 - self.mean)) ** 0.5:.4g}. Lower it: write 20% as 0.2."
            )

    @property
    def _shape(self) -> tuple[float, float]:
        total = self.mean * (1 - self.mean) / self.std**2 - 1
        return self.mean * total, (1 - self.mean) * total

    @property
    def depends_on_state(self) -> bool:
        return False

    def quantile(self, levels: FloatArray, state: FloatArray) -> FloatArray:
        return special.betaincinv(*self._shape, levels)

    def sample(self, rng: np.random.Generator, state: FloatArray) -> FloatArray:
        return rng.beta(*self._shape, size=state.shape)

    def expected(self, state: FloatArray) -> FloatArray:
        return np.full(state.shape, self.mean)


@final
@attrs.frozen
class StateRecovery(Recovery):
    """A recovery that falls as defaults rise: base × (1 − slope × the state's default probability to maturity)."""

    base: float = attrs.field(validator=FRACTION)
    slope: float = attrs.field(default=1.0, validator=FRACTION)

    def quantile(self, levels: FloatArray, state: FloatArray) -> FloatArray:
        return self.expected(state)

    def expected(self, state: FloatArray) -> FloatArray:
        return self.base * (1 - self.slope * state)


def checked_recoveries(recovery: Recovery, values: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """What a recovery's method returned, refused unless it is fractions of the right shape."""
    values = FRACTION.check_array(type(recovery).__name__, "the recovery that it returned", values)
    if values.shape != shape:
        raise StructraError(
            f"{type(recovery).__name__}: it returned shape {values.shape} for states of shape {shape}. "
            "Return one recovery for each state."
        )
    return values
