import math
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import structra as st

REFERENCE = pd.read_csv(Path(__file__).parent / "secured_loan.csv")


def secured(*, maturity=1, correlation=-0.5, volatility=0.1, fraction=0.7, floor_loss=False, **intensity):
    terms = {"y0": -0.03, "alpha": 0.2, "beta": 0.0, "kappa": 1.0, "sigma": 0.1} | intensity
    asset = st.Collateral(
        value=100, fraction=fraction, drift=0.01, volatility=volatility, correlation=correlation, floor_loss=floor_loss
    )
    return st.Loan(balance=100, maturity=maturity, curve=st.QuadraticGaussianIntensity(**terms), recovery=asset)


def binomial_moment(loan, m, rate):
    """The paper's sum over the measures 0 to m, each integral taken by parts."""
    asset, total = loan.recovery, 0.0
    for n in range(m + 1):
        probability = st.CollateralMeasure(n).change_curve(loan).default_probability
        growth = n * asset.drift + n * (n - 1) * asset.volatility**2 / 2 - m * rate
        area = integrate.quad(lambda s, g=growth, f=probability: math.exp(g * s) * f(s), 0, loan.maturity, epsrel=1e-12)
        integral = math.exp(growth * loan.maturity) * probability(loan.maturity) - growth * area[0]
        total += math.comb(m, n) * loan.balance ** (m - n) * (-asset.fraction * asset.value) ** n * integral
    return total


def test_reference_table():
    assert len(REFERENCE) == 48
    for row in REFERENCE.to_dict("records"):
        expected = row.pop("expected_loss"), row.pop("standard_deviation")
        first, second = st.loss_moments(secured(**row), order=2, discount=0.01)
        assert (first, math.sqrt(second - first**2)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "terms", [{"kappa": 0, "maturity": 30}, {"kappa": 50, "maturity": 30, "y0": 1}, {"volatility": 0}, {"sigma": 0}]
)
def test_equals_the_sum_over_collateral_measures(terms):
    loan = secured(beta=0.002, **terms)
    expected = [binomial_moment(loan, m, 0.03) for m in range(1, 5)]
    assert st.loss_moments(loan, order=4, discount=0.03).tolist() == pytest.approx(expected, rel=1e-7)


def test_collateral_measure_is_the_papers_shift():
    loan, shift = secured(), 2 * -0.5 * 0.1 * 0.1 / 1.0
    shifted = attrs.evolve(loan.curve, alpha=0.2 + shift, y0=-0.03 - shift)
    assert st.CollateralMeasure(2).change_curve(loan).survival([1, 7]) == pytest.approx(shifted.survival([1, 7]))


@pytest.mark.parametrize("floor_loss", [False, True])
def test_high_orders_and_the_floor_match_a_double_integral(floor_loss):
    loan = secured(y0=0, sigma=0, fraction=0.95, floor_loss=floor_loss)
    z = np.linspace(-15, 15, 6_001)

    def at(s, m):
        loss = 100 - 95 * np.exp(0.005 * s + 0.1 * math.sqrt(s) * z)
        mean = np.trapezoid(np.maximum(loss, 0 if floor_loss else -np.inf) ** m * np.exp(-(z**2) / 2), z)
        return mean / math.sqrt(2 * math.pi) * 0.04 * math.exp(-0.04 * s)

    moments = st.loss_moments(loan, order=40, discount=0)
    for m in (1, 40):
        assert moments[m] == pytest.approx(integrate.quad(at, 0, 1, args=m, epsrel=1e-6)[0], rel=1e-5)


def test_a_fixed_recovery_and_a_premium():
    loan = attrs.evolve(secured(y0=0, sigma=0), recovery=0.4)
    loan = attrs.evolve(loan, curve=st.RiskPremium(intensity=0.01).change_curve(loan))
    expected = [60**m * 0.05 / (0.05 + 0.03 * m) * -math.expm1(-0.05 - 0.03 * m) for m in (1, 2)]
    assert st.loss_moments(loan, discount=0.03).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "order", "message"),
    [
        ({}, 0, "order is 0"),
        ({}, 200, "too large for a float"),
        ({"amortization": "level"}, 2, 'amortization is "level"'),
        ({"curve": st.CreditCurve.from_hazard(0.01)}, 2, "no intensity to follow"),
        ({"recovery": st.BetaRecovery(0.4, 0.2)}, 2, "recovery is BetaRecovery"),
    ],
)
def test_bad_input(changes, order, message):
    with pytest.raises(st.StructraError, match=message):
        st.loss_moments(attrs.evolve(secured(), **changes), order=order, discount=0.01)
