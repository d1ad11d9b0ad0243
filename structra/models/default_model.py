"""The general plug: any source of correlated default times."""

import abc
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.models.obligors import Obligors
from structra.validators import Instance


@final
@attrs.frozen(eq=False)
class DefaultSample:
    """What a `DefaultModel` draws.

    Attributes:
        times: (size, borrowers) default times in years; `inf` for none.
        factors: (size, k) whatever drove them, to be kept in the result.
        recovered: (size, loans) in currency, what each loan secured by a `Collateral` recovers if it defaults.
    """

    times: FloatArray
    factors: FloatArray | None = attrs.field(default=None, kw_only=True)
    recovered: FloatArray | None = attrs.field(default=None, kw_only=True)


class DefaultModel(abc.ABC):
    """Any source of correlated default times: contagion, a full correlation matrix, paths of intensities.

    It draws every borrower in every scenario. If borrowers are independent given a few factors, subclass
    `CopulaModel` instead, which is shorter and much faster. `structra.testing.check_default_model` checks a subclass.
    """

    @abc.abstractmethod
    def sample_defaults(self, rng: np.random.Generator, obligors: Obligors, size: int) -> DefaultSample:
        """Draw `size` independent scenarios, whose `times` have the shape (size, len(obligors)).

        Use no randomness but `rng`, and keep no state: it is called once for each chunk, on several threads at once.
        """

    def check(self, obligors: Obligors) -> None:  # noqa: B027
        """Refuse borrowers that this model cannot serve. It runs once, before any draw."""


MODEL = Instance(DefaultModel, "a default model, such as GaussianCopula(0.1)")
