"""The credit cycle: a copula whose factors are drawn again for each step of time."""

import functools
import math
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.loan import SAME_DATE
from structra.errors import StructraError, show
from structra.models.copula import COPULA, CopulaModel, draw_factors
from structra.models.cycle.thresholds import SteppedCurve, Thresholds
from structra.models.default_model import DefaultModel, DefaultSample
from structra.models.measure import MeasureChange, changes_factors, draw_weighted_factors
from structra.models.obligors import Obligors
from structra.validators import FINITE, FRACTION, TERM, Range

_OWNER = "CreditCycle"
MAX_STEPS = 1_200
_SCORE = Range(-8, 8, "it must be in standard deviations, from -8 to 8; -2 is a recession.")


def _as_path(path: Any) -> tuple[Any, ...]:
    values = FINITE.check_array(_OWNER, "path", path)
    if values.ndim not in (1, 2):
        raise StructraError(f"{_OWNER}: path is {show(path)}; give a list with a value for each step, like [-2, -2].")
    return tuple(values.tolist() if values.ndim == 1 else map(tuple, values.tolist()))


@final
@attrs.frozen(repr=False)
class CreditCycle(DefaultModel):
    """Good and bad years: a copula acts on the survivors of each step of time, with factors drawn for that step.

    The normal factor follows V′ = persistence × V + √(1 − persistence²) × ε. Any others, such as a sector's or the
    Student t's scale, are drawn afresh. A result's factors are each step's in turn.

    The thresholds are solved so that every loan's curve still holds, to about 0.002% of probability. Past 2,000
    distinct curves, they share thresholds, and hold to about 0.03%. A recovery that depends on the state takes the
    state of the step in which the loan defaults. A `FactorShift` shifts the sum of the steps' normal factors.

    Attributes:
        copula: How defaults depend on each other within a step.
        persistence: The correlation between one step's normal factor and the next, from 0 to 1. Above 0, the copula
            must have a `normal_factor`, and a correlation short of 1.
        step: The years between draws. With a step as long as the deal, the cycle is the copula itself.
        path: What happens in the first steps: `[-2, -2, -1]` is a three-year recession, and later steps go on from it
            at random. A number is the normal factor, in standard deviations; a list is all of a step's factors. A
            copula with no normal factor needs lists, on its own scale: `[[4], [2]]` are an implied copula's
            multipliers.
    """

    copula: CopulaModel = attrs.field(validator=COPULA)
    persistence: float = attrs.field(default=0.0, validator=FRACTION)
    step: float = attrs.field(default=1.0, kw_only=True, validator=TERM)
    path: tuple[Any, ...] = attrs.field(default=(), kw_only=True, converter=_as_path)

    def __attrs_post_init__(self) -> None:
        name, column = type(self.copula).__name__, self.copula.normal_factor
        if self.persistence and column is None:
            raise StructraError(
                f"{_OWNER}: persistence is {self.persistence:g}, but {name} has no standard normal factor to carry "
                "from step to step. Give a persistence of 0, or a copula that declares its normal_factor."
            )
        given = np.array(self.path)
        if self.path and given.ndim == 1 and column is None:
            raise StructraError(
                f"{_OWNER}: path is {show(list(self.path))}, in standard deviations, but {name} has no standard normal "
                f"factor. Give each step a list of its {self.width} factors, on the scale of its sample_factors."
            )
        if given.ndim == 2 and self.path and given.shape[1] != self.width:
            raise StructraError(
                f"{_OWNER}: path is {show(self.path)}, but {name} has {self.width} factors. Give all for each step."
            )
        if self.path and column is not None:
            _SCORE.check_array(_OWNER, "path", given if given.ndim == 1 else given[:, column])

    @functools.cached_property
    def width(self) -> int:
        """How many factors each step has."""
        return draw_factors(self.copula, np.random.default_rng(0), 1).shape[1]

    def over(self, years: float) -> "CyclePaths":
        """The factors of all the steps that begin within these years."""
        if (steps := max(math.ceil((years - SAME_DATE) / self.step), 1)) > MAX_STEPS:
            raise StructraError(
                f"{_OWNER}: step is {self.step:g} years, which over {years:g} years makes more than the limit of "
                f"{MAX_STEPS:,} steps. Lengthen it."
            )
        return CyclePaths(self, steps, Thresholds(self.copula, self.persistence, self.step))

    def check(self, obligors: Obligors) -> None:
        self.copula.check(obligors)

    def sample_defaults(self, rng: np.random.Generator, obligors: Obligors, size: int) -> DefaultSample:
        """As a copula's. `simulate` has a faster way."""
        paths = self.over(float(obligors.times[-1]))
        factors, _ = paths.draw(None, rng, size)
        times, loans = np.full((size, len(obligors)), np.inf), obligors.first_loans
        for row, uniform in enumerate(1 - rng.random((len(obligors), size))):
            dates = np.minimum(obligors.times, obligors.maturity[row])
            curve = paths.thresholds.curve(loans.take(np.array([row])), dates)
            reached = uniform[:, None] <= paths.conditional(curve, factors)
            times[:, row] = np.where(reached[:, -1], dates[reached.argmax(axis=1)], np.inf)
        return DefaultSample(times, factors=factors)

    def __repr__(self) -> str:
        rare = f", step={self.step:g}" * (self.step != 1) + f", path={list(self.path)}" * bool(self.path)
        return f"CreditCycle({self.copula!r}, persistence={self.persistence:g}{rare})"


@final
@attrs.frozen(eq=False)
class CyclePaths:
    """A cycle over a number of steps. Its factors are (scenarios, steps × the copula's)."""

    cycle: CreditCycle
    steps: int
    thresholds: Thresholds

    def of_step(self, factors: FloatArray, step: int) -> FloatArray:
        return factors[:, step * self.cycle.width : (step + 1) * self.cycle.width]

    def step_at(self, times: FloatArray) -> IntArray:
        """The step in which a period that ends at each time ends."""
        return np.clip(np.ceil((times - SAME_DATE) / self.cycle.step).astype(np.int64) - 1, 0, self.steps - 1)

    def conditional(self, curve: SteppedCurve, factors: FloatArray) -> FloatArray:
        """(scenarios, the curve's times): the probability of default by each, given the factors."""
        return curve.given(lambda step: self.of_step(factors, step))

    def draw(self, measure: MeasureChange | None, rng: np.random.Generator, size: int) -> tuple[FloatArray, Any]:
        """The factors under `measure`, and their weights if it gives any."""
        if not changes_factors(measure):
            return self._sample(rng, size), None
        drawn, weights = draw_weighted_factors(_ForMeasures(self), measure, rng, size)
        if drawn.shape[1] != self.steps * self.cycle.width + self.has_score:
            raise StructraError(
                f"{type(measure).__name__}: sample_factors returned {drawn.shape[1]} factors, which are not those of "
                f"the {self.steps} steps of a CreditCycle. Start from model.sample_factors, and change what it gives."
            )
        if not self.has_score:
            return drawn, weights
        factors = drawn[:, 1:].copy()
        self.normal_path(factors)[:] += drawn[:, :1] * self._moments[2]
        return factors, weights

    @property
    def has_score(self) -> bool:
        return self.cycle.copula.normal_factor is not None and len(self.cycle.path) < self.steps

    def normal_path(self, factors: FloatArray) -> FloatArray:
        """A view of the normal factor: (scenarios, steps)."""
        return factors[:, self.cycle.copula.normal_factor :: self.cycle.width]

    def score(self, factors: FloatArray) -> FloatArray:
        """The sum of the normal factor over the steps, as a standard normal. A `FactorShift` moves this."""
        mean, deviation, _ = self._moments
        return np.asarray((self.normal_path(factors).sum(axis=1) - mean) / deviation)

    def without_score(self, factors: FloatArray) -> FloatArray:
        """The score, and then what is left of the factors without it, which is independent of it."""
        score, rest = self.score(factors)[:, None], factors.copy()
        self.normal_path(rest)[:] -= score * self._moments[2]
        return np.hstack([score, rest])

    @functools.cached_property
    def _moments(self) -> tuple[float, float, FloatArray]:
        """The mean and standard deviation of that sum, and how far each step's factor moves with the score."""
        mean = self._carried(np.zeros((1, self.steps)))
        loadings = self._carried(np.eye(self.steps)) - mean
        in_sum = loadings.sum(axis=1)
        if not (deviation := float(np.linalg.norm(in_sum))):
            raise StructraError(f"{_OWNER}: its path leaves nothing to chance, so no factor can shift. Drop measure.")
        return float(mean.sum()), deviation, in_sum @ loadings / deviation

    def _carried(self, shocks: FloatArray) -> FloatArray:
        """The normal factor's paths, from independent standard normals (scenarios, steps)."""
        cycle, path = self.cycle, shocks.copy()
        for step in range(self.steps):
            if step < len(cycle.path):
                given = cycle.path[step]
                path[:, step] = given[cycle.copula.normal_factor or 0] if isinstance(given, tuple) else given
            elif step:
                path[:, step] = (
                    cycle.persistence * path[:, step - 1] + math.sqrt(1 - cycle.persistence**2) * path[:, step]
                )
        return path

    def _sample(self, rng: np.random.Generator, size: int) -> FloatArray:
        cycle = self.cycle
        factors = np.hstack([draw_factors(cycle.copula, rng, size) for _ in range(self.steps)])
        for step, given in enumerate(cycle.path[: self.steps]):
            if isinstance(given, tuple):
                self.of_step(factors, step)[:] = given
        if cycle.copula.normal_factor is not None:
            self.normal_path(factors)[:] = self._carried(self.normal_path(factors))
        return factors


@final
@attrs.frozen
class _ForMeasures(CopulaModel):
    """What a measure sees of a cycle: one set of factors, whose normal one is the score."""

    paths: CyclePaths

    def sample_factors(self, rng: np.random.Generator, size: int) -> FloatArray:
        factors, _ = self.paths.draw(None, rng, size)
        return self.paths.without_score(factors) if self.paths.has_score else factors

    def conditional_probability(self, p: FloatArray, factors: FloatArray) -> FloatArray:
        raise StructraError(f"{_OWNER}: a measure asked for conditional probabilities, which here depend on the step.")

    @property
    def normal_factor(self) -> int:
        if not self.paths.has_score:
            raise StructraError(
                f"FactorShift: {show(self.paths.cycle)} has no standard normal factor that is left to chance, so "
                "there is none to shift. Leave measure out."
            )
        return 0
