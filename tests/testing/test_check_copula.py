import itertools
import threading

import numpy as np
import pytest
from scipy import special

import structra as st
from structra.testing import check_copula
from tests import cases


@pytest.mark.parametrize(
    "model",
    [*map(st.GaussianCopula, (0, 0.3, 0.99, 1, {"a": 0.1, "b": 0.5})), cases.TwoMethodClayton(0.2)],
    ids=repr,
)
def test_sound_copulas_pass(model):
    assert check_copula(model) is None


class Sound(st.CopulaModel):
    def sample_factors(self, rng, size):
        return rng.standard_normal((size, 1))

    def conditional_probability(self, p, factors):
        return special.ndtr((special.ndtri(p) - 0.6 * factors) / 0.8)


def with_(**members):
    return type("Broken", (Sound,), members)()


def answering(change):
    return with_(conditional_probability=lambda _, p, factors: change(Sound().conditional_probability(p, factors), p))


def locked():
    model = Sound()
    model.lock = threading.Lock()
    return model


CALLS = itertools.count(1)
BROKEN = {
    r"shape \(size, k\)": with_(sample_factors=lambda _, rng, size: rng.standard_normal(size)),
    "same seed": with_(sample_factors=lambda _, rng, size: np.random.default_rng().standard_normal((size, 1))),
    "every seed": with_(sample_factors=lambda _, rng, size: np.random.default_rng(1).standard_normal((size, 1))),
    "conditional_probability raised TypeError": answering(lambda q, p: float(p)),
    "marginals": with_(sample_factors=lambda _, rng, size: 1.03 * rng.standard_normal((size, 1))),
    r"shape \(size, m\)": answering(lambda q, p: q.T),
    "from 0 to 1": answering(lambda q, p: 1.2 * q),
    "returned nan": answering(lambda q, p: np.where(p < 1e-6, np.nan, q)),
    "must not fall": answering(lambda q, p: np.where(p > 0.9, q / 2, q)),
    "draw nothing": answering(lambda q, p: q * (1 - 1e-9 * next(CALLS))),
    "what else it is asked": answering(lambda q, p: np.minimum(q * p / q.mean(axis=0), 1).cumsum(axis=1) / len(p)),
    "changes its arguments": answering(lambda q, p: q + 0 * np.multiply(p, 0.5, out=p)),
    "cannot be pickled": locked(),
    "same factors": with_(quadrature=lambda _, size: (np.zeros((1, 1)), np.ones(1))),
    "add up to 1": with_(quadrature=lambda _, size: (np.zeros((2, 1)), np.ones(2))),
    "no standard normal": with_(normal_factor=0, sample_factors=lambda _, rng, size: rng.random((size, 1))),
    "Count from 0": with_(normal_factor=1),
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_copulas_are_rejected(message):
    with pytest.raises(st.StructraError, match=message):
        check_copula(BROKEN[message])


def test_its_own_arguments_are_not_blamed_on_the_model():
    model = st.GaussianCopula({"banks": 0.1, "mines": 0.2})
    for sectors in ("banks", np.array(["banks", "mines"])):
        check_copula(model, sectors=sectors, scenarios=2_000)
    with pytest.raises(st.StructraError, match="check_copula: seed is None"):
        check_copula(model, seed=None)
