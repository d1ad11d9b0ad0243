"""The interface between a default model and the pools, and its plain form for any `DefaultModel`."""

import abc
from collections.abc import Iterable, Iterator, Sequence
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.loan import SAME_DATE
from structra.engine.events import INDEX, Counts, Events, LineShares
from structra.engine.pools.resolved import ResolvedPool
from structra.engine.streams import generator
from structra.errors import StructraError, show
from structra.market.recovery import Recovery, Security
from structra.models.default_model import DefaultModel, DefaultSample
from structra.models.obligors import Obligors


class Draw(abc.ABC):
    """One chunk's defaults. Pools are numbered as in the plan, and each is asked for once, in that order."""

    factors: FloatArray
    weights: FloatArray | None = None

    def counts(self, pool: int) -> Iterable[Counts | LineShares]:
        return ()

    @abc.abstractmethod
    def events(self, pool: int) -> Iterator[Events]:
        """The defaults of the pool's loans that `counts` leaves out."""

    def states(self, pool: int, rows: IntArray, scenario: IntArray, time: FloatArray) -> FloatArray:
        """These loans' default probabilities to maturity, each given its scenario's factors as they are at `time`."""
        raise NotImplementedError


class Sampler(abc.ABC):
    """A default model, resolved for one graph."""

    @property
    @abc.abstractmethod
    def cells(self) -> int:
        """The numbers that a chunk holds for each scenario."""

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """About how many defaults' worth of time a scenario takes."""

    @abc.abstractmethod
    def draw(self, seed: int, chunk: int, size: int) -> Draw: ...


def pool_starts(pools: Sequence[ResolvedPool]) -> IntArray:
    """Where each pool's loans start among all the graph's, and where the last end."""
    return np.cumsum([0, *(len(pool.loans) for pool in pools)])


@final
@attrs.frozen(eq=False)
class GeneralSampler(Sampler):
    """Asks the model for every borrower's default time in every scenario."""

    model: DefaultModel
    obligors: Obligors
    pools: tuple[ResolvedPool, ...]

    def __attrs_post_init__(self) -> None:
        for recovery in self.obligors.loans.recovery_model.values:
            if isinstance(recovery, Recovery) and recovery.depends_on_state:
                raise StructraError(
                    f"{type(self.model).__name__}: a loan's recovery is {show(recovery)}, which depends on a copula's "
                    "factors, and this model is no CopulaModel. Use a copula, or a recovery that ignores the state."
                )

    @property
    def cells(self) -> int:
        return 8 * len(self.obligors.loans)

    @property
    def work(self) -> float:
        return 4.0 * len(self.obligors.loans)

    def draw(self, seed: int, chunk: int, size: int) -> Draw:
        sample = self.model.sample_defaults(generator(seed, chunk, "defaults"), self.obligors, size)
        return _GeneralDraw(self, checked_sample(self.model, self.obligors, sample, size))


def checked_sample(model: DefaultModel, obligors: Obligors, sample: DefaultSample, size: int) -> DefaultSample:
    """What `sample_defaults` returned, refused unless it is numbers of the right shapes."""
    owner, shape = f"{type(model).__name__}: sample_defaults", (size, len(obligors))
    if not isinstance(sample, DefaultSample):
        raise StructraError(f"{owner} returned a {type(sample).__name__}; return DefaultSample(times).")
    times = np.asarray(sample.times, dtype=float)
    if times.shape != shape or not (times >= 0).all():
        raise StructraError(
            f"{owner} returned times of shape {times.shape}, the least {times.min():g}; they must have shape "
            f"{shape} and be 0 or more, with inf for no default."
        )
    factors = np.empty((size, 0)) if sample.factors is None else np.asarray(sample.factors, dtype=float)
    if factors.ndim != 2 or len(factors) != size:
        raise StructraError(f"{owner} returned factors of shape {factors.shape}; they must be ({size}, k).")
    if np.isnan(factors).any():
        raise StructraError(f"{owner} returned factors with NaN; they must be numbers.")
    recovered = None
    for security in obligors.loans.recovery_model.values:
        if isinstance(security, Security):
            recovered = np.asarray(sample.recovered, dtype=float)
            if recovered.shape != (size, len(obligors.loans)):
                raise refuse_security(model, security)
    return DefaultSample(times, factors=factors, recovered=recovered)


def refuse_security(model: DefaultModel, security: Security) -> StructraError:
    return StructraError(
        f"{type(model).__name__}: a loan's recovery is {show(security)}, but this model does not simulate collateral, "
        "so its link to default cannot hold. Use a model that does, such as SecuredLoanModel, or a plain recovery."
    )


class _GeneralDraw(Draw):
    def __init__(self, sampler: GeneralSampler, sample: DefaultSample) -> None:
        self.sampler, self.sample, self.starts = sampler, sample, pool_starts(sampler.pools)
        self.factors = np.asarray(sample.factors)

    def events(self, pool: int) -> Iterator[Events]:
        obligors, resolved, start = self.sampler.obligors, self.sampler.pools[pool], self.starts[pool]
        times = self.sample.times[:, obligors.of_loan[start : self.starts[pool + 1]]]
        at_risk_until = np.where(resolved.horizon > 0, resolved.horizon + SAME_DATE, -1.0)
        row, scenario = np.nonzero((times <= at_risk_until).T)
        step = np.minimum(np.searchsorted(obligors.times, times[scenario, row] - SAME_DATE), len(obligors.times) - 1)
        recovered = None
        if self.sample.recovered is not None:
            models = resolved.loans.recovery_model
            secured = np.array([*(isinstance(model, Security) for model in models.values), False])[models.codes[row]]
            recovered = np.where(secured, self.sample.recovered[scenario, start + row], 0.0)
            if not ((recovered >= 0) & (recovered < np.inf)).all():
                raise StructraError(
                    f"{type(self.sampler.model).__name__}: sample_defaults returned a recovered amount that is "
                    "negative or not finite. Give one, in currency, for each secured loan that defaults."
                )
        yield Events(row.astype(INDEX), scenario.astype(INDEX), step.astype(INDEX), recovered)
