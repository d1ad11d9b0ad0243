import attrs
import numpy as np
import pytest
from scipy import integrate

import structra as st
from structra.market.curves import ScaledCurve
from structra.market.quadratic_gaussian import as_intensity

BASE = st.QuadraticGaussianIntensity(y0=-0.03, alpha=0.2, beta=0.0, kappa=1.0, sigma=0.1)
ASSET = st.Collateral(value=100, fraction=0.7, drift=0.01, volatility=0.1, correlation=-0.5)


def riccati_log_survival(curve, time, maturity, y):
    """The paper's equations 14 to 18, with a drift, solved numerically."""

    def slopes(t, c):
        trend, variance = curve.alpha + curve.beta * t, curve.sigma**2
        return [
            trend**2 + variance * (c[2] - c[1] ** 2 / 2) + curve.drift * c[1],
            -2 * trend + (curve.kappa + 2 * variance * c[2]) * c[1] - 2 * curve.drift * c[2],
            -1 + 2 * curve.kappa * c[2] + 2 * variance * c[2] ** 2,
        ]

    c = integrate.solve_ivp(slopes, (maturity, time), [0, 0, 0], method="LSODA", rtol=1e-12, atol=1e-14).y[:, -1]
    return c[0] - c[1] * y - c[2] * y**2


@pytest.mark.parametrize("kappa", [0, 1e-9, 1e-3, 0.1, 1, 50])
@pytest.mark.parametrize("sigma", [0, 1e-6, 0.1, 0.6])
def test_survival_solves_the_riccati_equations(kappa, sigma):
    curve = attrs.evolve(BASE, kappa=kappa, sigma=sigma, beta=0.004, drift=-0.003)
    for time, maturity, y in [(0, 0.01, -0.03), (0, 30, -0.03), (2, 2.99, 0.3), (2, 9.1, -0.5)]:
        expected = riccati_log_survival(curve, time, maturity, y)
        assert np.log(curve.survival_from(time, maturity, y)) == pytest.approx(expected, rel=1e-9)
    assert curve.survival(30) == pytest.approx(curve.survival_from(0, 30, curve.y0))
    assert curve.survival(0) == 1


@pytest.mark.parametrize("kappa", [0, 1, 50])
def test_forward_hazard_is_the_slope(kappa):
    curve, times = attrs.evolve(BASE, kappa=kappa, beta=0.01, drift=0.02), np.array([0.01, 0.7, 30])
    slope = (curve.cumulative_hazard(times + 1e-6) - curve.cumulative_hazard(times - 1e-6)) / 2e-6
    assert curve.hazards(times)[1] == pytest.approx(slope, rel=1e-6)


def test_correlation_keeps_the_term_that_the_paper_drops():
    assert BASE.collateral_correlation(ASSET, 1) == pytest.approx(-0.46676, abs=5e-6)
    assert BASE.collateral_correlation(ASSET, 1, time=0.5, state=-0.5) > 0
    assert attrs.evolve(BASE, sigma=0).collateral_correlation(ASSET, 1) == 0


def test_correlation_and_sign_change_match_paths():
    curve = attrs.evolve(BASE, alpha=0.08, beta=0.01, kappa=0.3, sigma=0.15)
    rng, size, step = np.random.default_rng(1), 40_000, 0.02
    y, log_asset = np.full(size, curve.y0), np.zeros(size)
    for i in range(100):
        first, second = rng.standard_normal((2, size)) * step**0.5
        y += -curve.kappa * y * step + curve.sigma * first
        log_asset += 0.1 * (-0.5 * first + 0.75**0.5 * second)
        if i == 49:
            turned = curve.collateral_correlation(ASSET, 2, time=1, state=y) > 0
    sampled = np.corrcoef((y + curve.alpha + 2 * curve.beta) ** 2, log_asset)[0, 1]
    assert curve.collateral_correlation(ASSET, 2) == pytest.approx(sampled, abs=4 * 1.3 / size**0.5)
    assert curve.sign_change_probability(2, time=1) == pytest.approx(turned.mean(), abs=4 * turned.std() / size**0.5)
    assert curve.sign_change_probability(2, time=0) == 0


@pytest.mark.parametrize("scale", [0, 1e-4, 0.5, 3, 1e4])
def test_a_scaled_curve_is_matched_at_maturity(scale):
    curve = attrs.evolve(BASE, alpha=0.0, kappa=0.1, sigma=0.4)
    intensity, _ = as_intensity("test", ScaledCurve(curve, scale), 10)
    assert intensity.cumulative_hazard(10) == pytest.approx(scale * curve.cumulative_hazard(10), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: attrs.evolve(BASE, kappa=-1), "kappa is -1"),
        (lambda: attrs.evolve(BASE, sigma=float("nan")), "sigma is nan"),
        (lambda: attrs.evolve(ASSET, correlation=-1.5), "correlation is -1.5"),
        (lambda: attrs.evolve(ASSET, fraction=70), "fraction is 70"),
        (lambda: BASE.survival_from(2, 1, 0), "before the time"),
        (lambda: BASE.collateral_correlation(ASSET, 2, time=1), "state is None"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(st.StructraError, match=message):
        call()
