import threading

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import special

import structra as st
from structra.testing import check_default_model
from tests import cases


def latent(rng, obligors, size):
    return 0.6 * rng.standard_normal((size, 1)) + 0.8 * rng.standard_normal((size, len(obligors)))


def sound(rng, obligors, size):
    return obligors.default_times(special.ndtr(latent(rng, obligors, size)))


def returning(function):
    return type("Broken", (st.DefaultModel,), {"sample_defaults": lambda _, *arguments: function(*arguments)})()


def times(function):
    return returning(lambda *arguments: st.DefaultSample(function(*arguments)))


def uniforms(function):
    return times(lambda rng, obligors, size: obligors.default_times(function(rng, obligors, size)))


def factors(function):
    return returning(lambda rng, obligors, size: st.DefaultSample(sound(rng, obligors, size), factors=function(size)))


def antithetic(rng, obligors, size):
    half = latent(rng, obligors, -(-size // 2))
    return special.ndtr(np.vstack([half, -half])[:size])


SOUND = [
    times(sound),
    uniforms(antithetic),
    uniforms(lambda rng, obligors, size: np.tile(rng.random((size, 1)), len(obligors))),
    st.GaussianCopula(0.3),
    st.SectorCopula(0.1, within={"banks": 0.3, "retail": 0.5}),
    st.StudentTCopula(0.2, 4),
    st.DoubleTCopula(0.2, 5, 5),
    st.ClaytonCopula(0.5),
    st.ImpliedCopula([0.5, 3], [0.8, 0.2]),
    st.HazardMixtureCopula([0.01, 0.1], [0.8, 0.2]),
    st.CreditCycle(st.GaussianCopula(0.2), 0.6),
]


@pytest.mark.parametrize("model", SOUND, ids=lambda model: type(model).__name__)
def test_sound_models_pass(model):
    assert check_default_model(model, scenarios=4_000) is None


def test_secured_loans_pass_on_their_own_pool():
    model = st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.3)
    curve = st.QuadraticGaussianIntensity(y0=0.0, alpha=0.2, beta=0.0, kappa=1.0, sigma=0.1)
    house = st.Collateral(value=1.0, drift=0.0, volatility=0.1, correlation=-0.3, fraction=0.7)
    assert check_default_model(model, pool=st.Pool.repeat(cases.loan(curve=curve, recovery=house), 6)) is None
    with pytest.raises(st.StructraError, match="no intensity to follow.*pass them as pool="):
        check_default_model(model)


def test_small_samples_raise_no_false_alarm():
    rare = st.Pool.repeat(cases.loan(curve=st.CreditCurve.from_hazard(1e-4)), 3)
    for seed in range(12):
        assert check_default_model(SOUND[seed % 3], pool=rare if seed % 2 else None, scenarios=1_000, seed=seed) is None


class Remembers(st.DefaultModel):
    obligors = None

    def sample_defaults(self, rng, obligors, size):
        self.obligors = self.obligors or obligors
        return st.DefaultSample(sound(rng, self.obligors, size))


@attrs.define
class Reuses(st.DefaultModel):
    buffers: dict = attrs.Factory(dict)

    def sample_defaults(self, rng, obligors, size):
        buffer = self.buffers.setdefault(size, np.empty((size, len(obligors))))
        buffer[:] = sound(rng, obligors, size)
        return st.DefaultSample(buffer)


@attrs.define
class OwnGenerator(st.DefaultModel):
    rng: object

    def sample_defaults(self, rng, obligors, size):
        return st.DefaultSample(sound(self.rng, obligors, size))


def one_factor_a_call(rng, obligors, size):
    return special.ndtr(0.3 * rng.standard_normal() + 0.91**0.5 * rng.standard_normal((size, len(obligors))))


def shortening(rng, obligors, size):
    obligors.maturity[:] -= 0.01
    return sound(rng, obligors, size)


TOO_WIDE = uniforms(lambda *arguments: special.ndtr(1.05 * latent(*arguments)))
BROKEN = [
    (r"return DefaultSample\(times\)", returning(sound)),
    (r"must have shape \(1, 23\)", times(lambda *arguments: sound(*arguments).T)),
    (r"must be \(size, 23\)", uniforms(lambda rng, obligors, size: rng.random((size, len(obligors.loans))))),
    ("through its distribution function", uniforms(latent)),
    ("the least nan.*inf for no default", times(lambda *it: np.nan_to_num(sound(*it), posinf=np.nan))),
    ("the least -1.*inf for no default", times(lambda *it: np.nan_to_num(sound(*it), posinf=-1))),
    (
        "raised ValueError.*7 scenarios of 23",
        times(lambda rng, obligors, size: rng.random(size) + obligors.maturity[None]),
    ),
    (r"factors of shape \(1,\)", factors(np.zeros)),
    ("factors with NaN", factors(lambda size: np.full((size, 1), np.nan))),
    ("more factors for one size", factors(np.eye)),
    ("same seed", times(lambda rng, *rest: sound(np.random.default_rng(), *rest))),
    ("same seed", factors(lambda size: np.random.default_rng().random((size, 1)))),
    ("keep no state", OwnGenerator(np.random.default_rng(1))),
    ("every seed", times(lambda rng, *rest: sound(np.random.default_rng(42), *rest))),
    ("remembers the first borrowers", Remembers()),
    ("same array in each call", Reuses()),
    ("changes obligors.maturity", times(shortening)),
    ("once for each scenario", uniforms(one_factor_a_call)),
    ("marginals: .* of the borrowers", TOO_WIDE),
    ("marginals: .* of the borrowers", times(lambda *arguments: 12 * sound(*arguments))),
    ("marginals: borrower", times(lambda *arguments: sound(*arguments)[:, [*range(3, 6), *range(3), *range(6, 23)]])),
    ("cannot be pickled", OwnGenerator(threading.Lock())),
]


@pytest.mark.parametrize(("message", "broken"), BROKEN, ids=[message for message, _ in BROKEN])
def test_broken_models_are_rejected(message, broken):
    with pytest.raises(st.StructraError, match=message):
        check_default_model(broken, scenarios=20_000)


def test_a_model_may_say_that_it_leaves_the_curves():
    assert check_default_model(TOO_WIDE, marginals=False, scenarios=20_000) is None


def test_it_is_tried_on_the_loans_beneath_a_deal():
    seen = set()

    def noting(rng, obligors, size):
        seen.add(tuple(sorted(obligors.column("state"))))
        return sound(rng, obligors, size)

    frame = pd.DataFrame({"state": ["CA", "TX"], "borrowers": [2.0, 1.0]})
    inner = cases.whole(st.Pool.from_frame(frame, balance=1, maturity=2, hazard=0.05, recovery=0.4), "inner")
    check_default_model(times(noting), pool=cases.whole(st.Pool([inner["all"]])), scenarios=1_000)
    assert seen == {("CA", "CA", "TX")}
    with pytest.raises(st.StructraError, match='no pool has the column "state".*pass them as pool='):
        check_default_model(times(noting))
    with pytest.raises(st.StructraError, match="check_default_model: pool is"):
        check_default_model(times(sound), pool=frame)
