"""A user's module: one class for each kind of term."""

from __future__ import annotations

import datetime

import attrs
import numpy as np

import structra as st


@attrs.frozen
class Clayton(st.CopulaModel):
    theta: float = attrs.field(validator=attrs.validators.gt(0))

    def sample_factors(self, rng, size):
        return rng.gamma(1 / self.theta, size=(size, 1))

    def conditional_probability(self, p, factors):
        return np.exp(factors * (1 - p**-self.theta))


@attrs.frozen
class Together(st.DefaultModel):
    def sample_defaults(self, rng, obligors, size):
        return st.DefaultSample(obligors.default_times(np.tile(rng.random((size, 1)), len(obligors))))


@attrs.frozen
class Gloom(st.MeasureChange):
    recovery: float

    def change_loans(self, loans):
        return loans.with_recovery(self.recovery)


@attrs.frozen
class Weibull(st.CreditCurve):
    life: float
    shape: float = 1.0
    fitted: datetime.date | None = None

    def cumulative_hazard(self, times):
        return (times / self.life) ** self.shape


@attrs.frozen
class Ladder(st.Recovery):
    """Its array leaves it with neither a hash nor a working `==`."""

    rungs: np.ndarray

    def quantile(self, levels, state):
        return self.rungs[(levels * len(self.rungs)).astype(int).clip(max=len(self.rungs) - 1)] + 0 * state


@attrs.frozen
class PayDown(st.steps.Step):
    then: tuple[st.steps.Step, ...]

    def apply(self, ledger):
        ledger.run(self.then)


@attrs.frozen
class Late(st.steps.Condition):
    period: int

    def holds(self, ledger):
        return ledger.period > self.period


@attrs.frozen
class Steady(st.PrepaymentModel):
    rates: st.HullWhite
    speed: float

    def smm(self, state):
        return np.full(state.factor.shape, self.speed)
