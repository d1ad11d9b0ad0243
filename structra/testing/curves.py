"""The conformance check of credit curves."""

import numpy as np

from structra.arrays import FloatArray
from structra.market.curves import CURVE, CreditCurve, probability_of, seasoned_curve
from structra.testing.probes import answer, calling, check_each_alone, fail, pickled_copy
from structra.validators import TERM

_METHOD = "cumulative_hazard"
_AGES = (0.5, 4.0)


def check_curve(curve: CreditCurve, *, maturity: float = 30) -> None:
    """Raise a `StructraError` that says what is wrong, unless `curve` behaves as a `CreditCurve` must.

    `cumulative_hazard` must take times of any shape and in any order, leave them alone, and return that shape. It must
    be 0 today, never NaN and never falling, and give the same again and after pickling. A `default_probability` or
    `survival` of the curve's own must agree with it.

    Args:
        curve: The curve.
        maturity: The years for which it must hold.
    """
    CURVE.check("check_curve", "curve", curve)
    end = TERM.check("check_curve", "maturity", maturity)
    times = np.union1d(np.linspace(0, end, 1_441), end * np.geomspace(1e-6, 1e-3, 7))
    hazard = _checked_hazard(curve, times)
    for method, meant in (("default_probability", probability_of(hazard)), ("survival", np.exp(-hazard))):
        if not np.allclose(answer(curve, method, times), meant, rtol=1e-6, atol=1e-9):
            fail(curve, f"{method} disagrees with {_METHOD}, which is what the engine reads. Leave it to CreditCurve.")
    if not np.array_equal(hazard, answer(pickled_copy(curve), _METHOD, times)):
        fail(curve, "it gives other hazards after pickling. Keep all of its state in its fields.")
    for age in (age for age in _AGES if curve.follows_age and age < end):
        with calling(curve, "at_age", "It must return the curve from today of a loan of that age."):
            aged = seasoned_curve(curve, age)
        if not np.array_equal(hazard, answer(curve, _METHOD, times)):
            fail(curve, "at_age changes the curve, which loans of other ages share. Return a new one.")
        _checked_hazard(aged, times * (1 - age / end), curve, f"after at_age({age:g}), ")


def _checked_hazard(
    curve: CreditCurve, times: FloatArray, blamed: CreditCurve | None = None, when: str = ""
) -> FloatArray:
    hazard, blamed = answer(curve, _METHOD, times), blamed or curve
    for i in np.flatnonzero(np.isnan(hazard))[:1]:
        fail(blamed, f"{when}{_METHOD} is NaN at {times[i]:g} years. Return a number, or inf once default is certain.")
    if abs(hazard[0]) > 1e-12:
        fail(
            blamed,
            f"{when}{_METHOD} is {hazard[0]:g} at time 0, and must be 0. Return −ln(survival) from today, not the "
            "survival or the hazard rate.",
        )
    for i in np.flatnonzero(hazard[1:] < hazard[:-1] * (1 - 1e-9) - 1e-12)[:1]:
        fail(
            blamed,
            f"{when}{_METHOD} falls from {hazard[i]:z.6g} at {times[i]:.6g} years to {hazard[i + 1]:.6g} at "
            f"{times[i + 1]:.6g}. It must not fall. Correct it, or check it to a shorter maturity.",
        )
    check_each_alone(curve, _METHOD, times)
    answer(curve, _METHOD, np.array(times[-1]))
    return hazard
