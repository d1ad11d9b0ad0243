"""The correlation that a copula gives to default times."""

import math

import numpy as np
from scipy import special

from structra.errors import StructraError, warn
from structra.models.copula import COPULA, CopulaModel, conditional, draw_factors

_SIZE = 256
_DRAWS = 1 << 16
_BLOCK = 2048
_REACH, _TIMES = 7.5, 2001
_DRIFT = 0.03


def default_time_correlation(model: CopulaModel) -> float:
    """The linear correlation of two borrowers' default times, when each has a flat hazard of any size.

    Given the factors the times are independent, so it is the variance of E[τ | factors] at a hazard of 1. A copula
    without a `quadrature` is sampled, with a warning that gives the standard error.

    Args:
        model: A copula that keeps every default probability up to 1. Any other is refused.
    """
    COPULA.check("default_time_correlation", "model", model)
    scores = np.linspace(-_REACH, _REACH, _TIMES)
    rule = model.quadrature_for(special.ndtr(scores), _SIZE)
    factors, weights = rule or (draw_factors(model, np.random.default_rng(0), _DRAWS), np.full(_DRAWS, 1 / _DRAWS))

    # Survival is integrated over time in normal scores, which resolve both early and late defaults.
    scores = scores[:: 1 if len(weights) <= 2 * _TIMES else 10]
    durations = (scores[1] - scores[0]) * math.sqrt(2 / math.pi) / special.erfcx(scores / math.sqrt(2))
    blocks = np.array_split(factors, 1 + len(factors) // _BLOCK)
    lives = np.concatenate([(1 - conditional(model, special.ndtr(scores), block)) @ durations for block in blocks])
    mean = weights @ lives
    if abs(mean - 1) > _DRIFT:
        raise StructraError(
            f"default_time_correlation: under {type(model).__name__} the mean default time is {mean:.3g} times its "
            "curve's, so the times are not exponential. Use a copula that keeps every default probability up to 1."
        )
    squares = (lives - mean) ** 2
    if rule is None:
        warn(
            f"default_time_correlation: {type(model).__name__} has no quadrature, so this is an estimate from "
            f"{_DRAWS:,} draws, with a standard error of {squares.std() / math.sqrt(_DRAWS):.2g}."
        )
    return min(float(weights @ squares), 1.0)
