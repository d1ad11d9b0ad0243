import threading

import numpy as np
import pytest
from scipy import special

import structra as st
from structra.testing import check_recovery


class Sound(st.Recovery):
    def quantile(self, levels, state):
        return levels * (1 - state / 2)


def with_(**members):
    return type("Broken", (Sound,), members)()


def quantile(function, **members):
    return with_(quantile=lambda _, levels, state: function(levels, state), **members)


def sample(function):
    return with_(sample=lambda _, rng, state: function(rng, state) * (1 - state / 2))


SOUND = [
    Sound(),
    st.StateRecovery(0.4),
    st.StateRecovery(1, 0),
    st.BetaRecovery(0.4, 0.2),
    st.BetaRecovery(0.5, 0.49),
    st.BetaRecovery(0.02, 0.001),
    quantile(lambda levels, state: np.where(levels > 0.5 + state / 2, 1.0, 0.0)),
    quantile(lambda levels, state: levels > 0.3, sample=lambda _, rng, state: rng.binomial(1, 0.7, state.shape)),
]


@pytest.mark.parametrize("recovery", SOUND, ids=lambda recovery: type(recovery).__name__)
def test_sound_recoveries_pass(recovery):
    assert check_recovery(recovery) is None


def test_small_samples_raise_no_false_alarm():
    for seed in range(20):
        assert check_recovery(SOUND[-1 - seed % 2], scenarios=1_000, seed=seed) is None


def locked():
    recovery = Sound()
    recovery.lock = threading.Lock()
    return recovery


BROKEN = [
    (r"quantile returned shape \(\)", quantile(lambda levels, state: 0.4)),
    ("quantile raised ValueError.*np.where", quantile(lambda levels, state: 0.2 if state > 0.1 else 0.5)),
    ("quantile is 40 .* fraction", quantile(lambda levels, state: 40 + 0 * levels)),
    ("quantile is -1.* fraction", quantile(lambda levels, state: 0.4 + 0.2 * special.ndtri(levels))),
    ("quantile is nan .* in the state 0", quantile(lambda levels, state: levels * state / state)),
    ("quantile falls", quantile(lambda levels, state: 1 - levels)),
    ("Draw nothing", quantile(lambda levels, state: np.random.default_rng().random(levels.shape))),
    ("what else it is asked", quantile(lambda levels, state: levels * (1 - state.mean()))),
    ("quantile changes its arguments", quantile(lambda levels, state: np.multiply(levels, 0.5, out=levels))),
    ("depends_on_state is False, but", with_(depends_on_state=False)),
    ("not a method", with_(depends_on_state=lambda _: False)),
    ("expected is 0.5 in the state 0.05, but .* 0.4875", with_(expected=lambda _, state: np.full(state.shape, 0.5))),
    ("expected is nan", with_(expected=lambda _, state: np.nan * state)),
    (r"expected returned shape \(\)", with_(expected=lambda _, state: 0.5)),
    ("sample returned shape", with_(sample=lambda _, rng, state: rng.random())),
    ("sample raised ValueError.*size=state.shape", sample(lambda rng, state: rng.random(len(state)))),
    ("same seed", sample(lambda rng, state: np.random.default_rng().random(state.shape))),
    ("every seed", sample(lambda rng, state: np.random.default_rng(42).random(state.shape))),
    ("sample disagrees", sample(lambda rng, state: rng.random())),
    ("sample disagrees", sample(lambda rng, state: rng.beta(1.1, 1.1, state.shape))),
    ("sample disagrees .* state 0.05", with_(sample=lambda _, rng, state: rng.random(state.shape))),
    ("cannot be pickled", locked()),
]


@pytest.mark.parametrize(("message", "broken"), BROKEN, ids=[message for message, _ in BROKEN])
def test_broken_recoveries_are_rejected(message, broken):
    with pytest.raises(st.StructraError, match=f"^{type(broken).__name__}: .*{message}"):
        check_recovery(broken)


def test_its_own_arguments_are_not_blamed_on_the_recovery():
    with pytest.raises(st.StructraError, match="check_recovery: recovery is 0.4"):
        check_recovery(0.4)
    with pytest.raises(st.StructraError, match="check_recovery: scenarios is 10"):
        check_recovery(Sound(), scenarios=10)
