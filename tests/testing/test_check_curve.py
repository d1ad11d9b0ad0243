import itertools
import math
import threading

import numpy as np
import pytest

import structra as st
from structra.market.curves import BalloonCurve, ScaledCurve
from structra.market.spread_curve import SpreadCurve
from structra.pricing.calibration.implied_fit import ScaledProbabilityCurve
from structra.testing import check_curve
from tests import cases

SDA = st.CreditCurve.from_sda(300)
SOUND = [
    *map(st.CreditCurve.from_hazard, (0, 0.02, math.inf, {1: 0.01, 3: 0.2})),
    st.CreditCurve.from_cumulative({1: 0, 2: 1}),
    st.CreditCurve.from_rating("Ba"),
    st.CreditCurve.from_bond_spread(0.08, recovery=0.4),
    st.bootstrap_cds({3: 0.01, 5: 0.012}, recovery=0.4, discount=0.03),
    st.QuadraticGaussianIntensity(y0=0.0, alpha=0.2, beta=0.01, kappa=1.0, sigma=0.1),
    st.HazardMixtureCopula([0, 0.1], [0.8, 0.2]).curve,
    SDA,
    ScaledCurve(SDA, 2),
    SpreadCurve(SDA, 0.01),
    BalloonCurve(SDA, 7, 0.1),
    ScaledProbabilityCurve(SDA, 30),
    cases.Weibull(),
]


@pytest.mark.parametrize("curve", SOUND, ids=lambda curve: type(curve).__name__)
def test_sound_curves_pass(curve):
    assert check_curve(curve) is None


def curve(hazard=lambda t: 0.02 * t, **members):
    return type("Broken", (st.CreditCurve,), {"cumulative_hazard": lambda _, times: hazard(times), **members})()


def holding(**fields):
    made = curve()
    vars(made).update(fields)
    return made


class AgesItself(st.CreditCurve):
    age = 0.0

    def cumulative_hazard(self, times):
        return ((self.age + times) ** 2 - self.age**2) / 400

    def at_age(self, age):
        self.age = age
        return self


CALLS = itertools.count(1)
BROKEN = [
    ("raised TypeError.*use NumPy", curve(lambda t: math.log1p(t))),
    ("raised ValueError.*np.where", curve(lambda t: 0.01 * t if t < 2 else 0.02 * t)),
    (r"given shape \(0,\)", curve(np.vectorize(math.log1p))),
    ("any shape", curve(lambda t: np.array([math.log1p(each) for each in t]))),
    (r"returned shape \(12,\) for shape \(3, 4\)", curve(lambda t: 0.02 * t.ravel())),
    (r"returned shape \(1,\) for shape \(\)", curve(lambda t: 0.02 * np.atleast_1d(t))),
    ("returned None", curve(lambda t: None)),
    ("is 1 at time 0.*not the survival", curve(lambda t: np.exp(-0.02 * t))),
    ("is 0.02 at time 0.*hazard rate", curve(lambda t: np.full(t.shape, 0.02))),
    ("NaN at 0 years", curve(lambda t: t * np.log1p(1 / t))),
    ("falls from .* at 20 years", curve(lambda t: 0.04 * t - 0.001 * t**2)),
    ("falls from 0 at 0 years", curve(lambda t: -0.02 * t)),
    ("what else it is asked", curve(lambda t: np.cumsum(0.001 * t * np.diff(t, prepend=0), axis=-1))),
    ("changes its arguments", curve(lambda t: np.multiply(t, 0.02, out=t))),
    ("Draw nothing", curve(lambda t: np.random.default_rng().random() * t)),
    ("keep no state", curve(lambda t: next(CALLS) * t)),
    ("default_probability disagrees", curve(default_probability=lambda _, t: 0.02 * t)),
    ("survival disagrees", curve(survival=lambda _, t: 0.98**t)),
    ("cannot be pickled", holding(lock=threading.Lock())),
    ("what at_age returned is None", curve(at_age=lambda _, age: None)),
    (r"after at_age\(0.5\), .* is 0.01 at time 0", curve(at_age=lambda _, age: curve(lambda t: 0.02 * (t + age)))),
    ("at_age changes the curve", AgesItself()),
]


@pytest.mark.parametrize(("message", "broken"), BROKEN, ids=[message for message, _ in BROKEN])
def test_broken_curves_are_rejected(message, broken):
    with pytest.raises(st.StructraError, match=f"^{type(broken).__name__}: .*{message}"):
        check_curve(broken)


def test_a_curve_need_hold_only_to_its_maturity():
    assert check_curve(curve(lambda t: 0.04 * t - 0.001 * t**2), maturity=20) is None
    with pytest.raises(st.StructraError, match="check_curve: curve is 0.02"):
        check_curve(0.02)
    with pytest.raises(st.StructraError, match="check_curve: maturity is 360"):
        check_curve(SDA, maturity=360)
