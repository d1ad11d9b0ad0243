import numpy as np
import pytest
from scipy import integrate

import structra as st
from structra.market import ornstein_uhlenbeck as ou

CURVE = st.DiscountCurve.from_zero_rates({1: 0.01, 3: 0.025, 10: 0.04})
TIMES = np.array([0, 0.5, 3, 7])


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) <= 4 * samples.std() / np.sqrt(len(samples)) + 1e-14


@pytest.mark.parametrize("speed", [0, 1e-9, 1e-3, 0.0999, 0.1001, 2, 50])
def test_integrals_match_quadrature(speed):
    def gain(t):
        return -np.expm1(-speed * t) / speed if speed else t

    for function, power in ((ou.decay_integral, 1), (ou.integral_variance, 2)):
        expected = integrate.quad(lambda t, power=power: gain(t) ** power, 0, 5, points=[0.1], epsrel=1e-13)[0]
        assert function(speed, 5) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("speed", "volatility"), [(0, 0.02), (0.1, 0.03), (5, 0.1), (0.1, 0)])
def test_discounted_bonds_are_martingales_over_long_steps(speed, volatility):
    rates = st.HullWhite(CURVE, speed, volatility)
    states, discounts = rates.sample_paths(np.random.default_rng(1), TIMES, 100_000)
    for time, state, discount in zip(TIMES, states, discounts, strict=True):
        assert_mean(discount, CURVE.factor(time))
        assert_mean(discount * rates.bond_price(time, 10, state), CURVE.factor(10))


def test_floating_note_is_worth_par():
    rates = st.HullWhite(CURVE, 0.1, 0.02)
    states, discounts = rates.sample_paths(np.random.default_rng(2), TIMES, 100_000)
    coupons = rates.fixings(TIMES, states[:-1]) * np.diff(TIMES)[:, None]
    assert_mean((coupons * discounts[1:]).sum(axis=0) + discounts[-1], 1.0)


def test_no_volatility_fixes_at_the_forward_rates():
    rates = st.HullWhite(CURVE, 0, 0)
    states = rates.sample_states(np.random.default_rng(0), TIMES[:-1], 1)
    assert rates.fixings(TIMES, states)[:, 0] == pytest.approx(CURVE.forward_rates(TIMES))


def test_market_price_of_risk_adds_a_drift():
    rates = st.HullWhite(0.03, 0.2, 0.01)
    (plain, plain_discount), (real, real_discount) = (
        rates.sample_paths(np.random.default_rng(3), TIMES, 2, market_price_of_risk=price) for price in (0, -0.4)
    )
    drifted = integrate.solve_ivp(lambda _, x: [-0.4 * 0.01 - 0.2 * x[0], x[0]], (0, 7), [0, 0], rtol=1e-10, atol=1e-13)
    assert real[-1] - plain[-1] == pytest.approx(drifted.y[0, -1])
    assert np.log(plain_discount[-1] / real_discount[-1]) == pytest.approx(drifted.y[1, -1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: st.HullWhite(3, 0.1, 0.01), "discount is 3"),
        (lambda: st.HullWhite(0.03, -0.1, 0.01), "mean_reversion is -0.1"),
        (lambda: st.HullWhite(0.03, 0.1, 1), "volatility is 1"),
        (lambda: st.HullWhite(0.03, 0.1, 0.01).bond_price(2, 1), "before the time"),
        (lambda: st.HullWhite(0.03, 0.1, 0.01).sample_paths(np.random.default_rng(0), [1, 2], 5), "rise from 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(st.StructraError, match=message):
        call()
