"""The conformance check of recoveries."""

import numpy as np

from structra.arrays import FloatArray
from structra.market.recovery import Recovery, checked_recoveries
from structra.testing.probes import answer, calling, check_draws, check_each_alone, fail, sampling_bound
from structra.validators import Instance, Whole

_RECOVERY = Instance(Recovery, "a Recovery, such as BetaRecovery(0.4, 0.2)")
_STATES = np.array([0.0, 0.001, 0.05, 0.3, 0.8, 1.0])
_COUNT = 4_096
_MIDPOINTS = (np.arange(_COUNT) + 0.5) / _COUNT
# The midpoint rule on n quantiles is within 1 / 2n of the mean: here, and on the 512 of `Recovery.expected`.
_MEAN_DOUBT = 1 / (2 * _COUNT) + 1 / 1_024
_ROUNDING = 1e-9


def check_recovery(recovery: Recovery, *, scenarios: int = 50_000, seed: int = 0) -> None:
    """Raise a `StructraError` that says what is wrong, unless `recovery` behaves as a `Recovery` must.

    It is tried in states from 0 to 1. `quantile`, `expected` and `sample` must take arrays of any shape, leave them
    alone, and return fractions of that shape. `quantile` must not fall as the level rises, nor follow the state if
    `depends_on_state` is False. `expected` must be its mean to about 0.001, and `sample` must have its distribution
    to about 6 standard errors, drawing only from `rng`. The recovery must survive pickling.

    Args:
        recovery: The recovery.
        scenarios: How many to draw in each state.
        seed: Of the draws.
    """
    _RECOVERY.check("check_recovery", "recovery", recovery)
    Whole(1_000).check("check_recovery", "scenarios", scenarios)
    Whole(0).check("check_recovery", "seed", seed)
    quantiles = _checked_quantiles(recovery)
    if not isinstance(recovery.depends_on_state, bool | np.bool_):
        fail(recovery, "depends_on_state must be True or False. Make it a class attribute or a property, not a method.")
    if not recovery.depends_on_state and np.ptp(quantiles, axis=1).max() > _ROUNDING:
        fail(recovery, "depends_on_state is False, but quantile changes with the state. Leave depends_on_state out.")
    mean, expected = quantiles.mean(axis=0), answer(recovery, "expected", _STATES)
    for i in np.flatnonzero(~(np.abs(expected - mean) <= _MEAN_DOUBT))[:1]:
        fail(
            recovery,
            f"expected is {expected[i]:.5g} in the state {_STATES[i]:g}, but the mean of quantile is {mean[i]:.5g}. "
            "Correct one of them, or leave expected out.",
        )
    checked_recoveries(recovery, expected, _STATES.shape)
    if type(recovery).expected is not Recovery.expected:
        check_each_alone(recovery, "expected", np.linspace(0, 1, 30))
    for shape in ((1,), (0,), (7,), (2, 4, 3)):
        _sample(recovery, np.random.default_rng(seed), np.full(shape, 0.1))
    states = np.tile(_STATES, (scenarios, 1))
    check_draws(recovery, "sample", lambda subject, rng: _sample(subject, rng, states[:1_000]), seed)
    _check_distribution(recovery, _sample(recovery, np.random.default_rng(seed), states), quantiles)


def _checked_quantiles(recovery: Recovery) -> FloatArray:
    """At the midpoints: (levels, states)."""
    levels, states = np.meshgrid(np.concatenate([[1e-12], _MIDPOINTS, [1 - 1e-12]]), _STATES, indexing="ij")
    table = answer(recovery, "quantile", levels, states)
    for at in map(tuple, np.argwhere(~((table >= 0) & (table <= 1)))[:1]):
        fail(
            recovery,
            f"quantile is {table[at]:g} at the level {levels[at]:.6g} in the state {states[at]:g}. It must be a "
            "fraction from 0 to 1 at every level, in every state from 0 to 1.",
        )
    for row, column in np.argwhere(np.diff(table, axis=0) < -_ROUNDING)[:1]:
        fail(
            recovery,
            f"quantile falls from {table[row, column]:.6g} to {table[row + 1, column]:.6g} as the level rises past "
            f"{levels[row, 0]:.6g}, in the state {_STATES[column]:g}. It must not fall: low levels are low recoveries.",
        )
    check_each_alone(recovery, "quantile", levels.ravel()[::101], states.ravel()[::101])
    return table[1:-1]


def _sample(recovery: Recovery, rng: np.random.Generator, states: FloatArray) -> FloatArray:
    given = states.copy()
    with calling(recovery, "sample", "It must take states of any shape, and draw with size=state.shape."):
        drawn = recovery.sample(rng, given)
    if not np.array_equal(given, states):
        fail(recovery, "sample changes the states that it is given. Work on a copy.")
    if np.shape(drawn) != states.shape:
        fail(recovery, f"sample returned shape {np.shape(drawn)} for shape {states.shape}. Draw with size=state.shape.")
    return checked_recoveries(recovery, drawn, states.shape)


def _check_distribution(recovery: Recovery, drawn: FloatArray, quantiles: FloatArray) -> None:
    rows = (np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]) * _COUNT).astype(int)
    levels = _MIDPOINTS[rows]
    allowed = sampling_bound(levels * (1 - levels), len(drawn), len(levels) * len(_STATES))
    remedy = "Draw once for each state, from the distribution of quantile; or leave sample out."
    for state, sample, values in zip(_STATES, np.sort(drawn, axis=0).T, quantiles.T, strict=True):
        # Where the recovery takes one value with some probability, the level lies between these two shares.
        below, up_to = (np.searchsorted(sample, values[rows] + side) / len(sample) for side in (-_ROUNDING, _ROUNDING))
        for i in np.flatnonzero((below > levels + allowed) | (up_to < levels - allowed))[:1]:
            fail(
                recovery,
                f"sample disagrees with quantile in the state {state:g}: {up_to[i]:.2%} of its draws are at most "
                f"{values[rows[i]]:.4g}, which is the quantile at {levels[i]:.0%}. {remedy}",
            )
        if abs(sample.mean() - values.mean()) > sampling_bound(values.var(), len(sample), len(_STATES)) + _MEAN_DOUBT:
            fail(
                recovery,
                f"sample disagrees with quantile in the state {state:g}: its draws average {sample.mean():.4g}, and "
                f"the quantiles {values.mean():.4g}. {remedy}",
            )
