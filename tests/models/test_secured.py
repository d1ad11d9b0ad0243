import attrs
import numpy as np
import pytest

import structra as st
from structra.market.curves import ScaledCurve
from structra.models.obligors import Obligors

LOAN = st.Loan(
    balance=100,
    maturity=2,
    curve=st.QuadraticGaussianIntensity(y0=0.1, alpha=0.3, beta=0.02, kappa=0.5, sigma=0.3),
    recovery=st.Collateral(value=100, fraction=0.9, drift=0.02, volatility=0.3, correlation=-0.8),
)
MODEL = st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.6)


def draw(loans, size, model=MODEL):
    obligors = Obligors.of(st.Pool(loans).loans, np.arange(1, 9) / 4)
    model.check(obligors)
    return model.sample_defaults(np.random.default_rng(1), obligors, size)


def secured_by(loan, **changes):
    return attrs.evolve(loan, recovery=attrs.evolve(loan.recovery, **changes))


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) <= 4 * samples.std() / np.sqrt(len(samples))


def test_paths_agree_with_the_formulas():
    loans = [
        LOAN,
        secured_by(LOAN, correlation=0.9),
        secured_by(LOAN, floor_loss=True),
        attrs.evolve(LOAN, curve=attrs.evolve(LOAN.curve, kappa=0), maturity=1.3),
        attrs.evolve(LOAN, curve=ScaledCurve(LOAN.curve, 3)),
        attrs.evolve(LOAN, curve=st.RiskPremium(intensity=0.05).change_curve(LOAN)),
    ]
    sample = draw(loans, 150_000)
    for loan, times, recovered in zip(loans, sample.times.T, sample.recovered.T, strict=True):
        assert_mean(np.isfinite(times), loan.curve.default_probability(loan.maturity))
        losses = np.maximum(100 - recovered, 0 if loan.recovery.floor_loss else -np.inf) * np.exp(-0.05 * times)
        for order, moment in st.loss_moments(loan, order=3, discount=0.05).items():
            assert_mean(losses**order, moment)
        assert recovered.max() > 100
    assert_mean(sample.times[:, 0] <= 0.6, LOAN.curve.default_probability(0.6))


def test_fast_reversion_gets_more_steps():
    loan = attrs.evolve(LOAN, curve=attrs.evolve(LOAN.curve, kappa=50, y0=3), maturity=0.5)
    assert_mean(np.isfinite(draw([loan], 50_000).times), loan.curve.default_probability(0.5))


def test_joint_survival_matches_a_rotation_into_independent_intensities():
    sample = draw([LOAN, LOAN], 100_000, attrs.evolve(MODEL, intensity_correlation=0.9))
    curve = LOAN.curve
    total = attrs.evolve(curve.multiplied(2), sigma=curve.sigma * 1.9**0.5)
    gap = attrs.evolve(curve.multiplied(0), sigma=curve.sigma * 0.1**0.5)
    assert_mean(np.isinf(sample.times).all(axis=1), total.survival(2) * gap.survival(2))


def test_one_obligor_defaults_once_and_its_collateral_is_correlated():
    loan = secured_by(attrs.evolve(LOAN, obligor="acme"), correlation=0)
    sample = draw([loan, loan, attrs.evolve(loan, recovery=0.4)], 40_000)
    assert sample.times.shape[1] == 1
    logs = np.log(sample.recovered[np.isfinite(sample.times[:, 0]), :2])
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(0.6, abs=4 / len(logs) ** 0.5)


@pytest.mark.parametrize(
    ("loan", "model", "message"),
    [
        (attrs.evolve(LOAN, curve=st.CreditCurve.from_hazard(0.01)), MODEL, "no intensity to follow"),
        (LOAN, attrs.evolve(MODEL, intensity_correlation=0), "must lie within ±0.6325"),
    ],
)
def test_bad_input(loan, model, message):
    with pytest.raises(st.StructraError, match=message):
        draw([loan], 1, model)


@pytest.mark.parametrize("measure", [None, st.RiskPremium(intensity=0.05), st.CollateralMeasure(2)])
def test_a_deal_tranches_the_pool(measure):
    loan = secured_by(LOAN, floor_loss=True)
    deal = st.Deal.synthetic("deal", st.Pool.repeat(loan, 10), points=[0.1])
    row = st.simulate(deal, MODEL, scenarios=20_000, seed=1, measure=measure).summary().loc["deal/pool"]
    changed = measure.change_loans(deal.pool.loans)[0] if measure else loan
    expected = st.loss_moments(changed, discount=0)[1] / 100
    assert row["expected_loss"] == pytest.approx(expected, abs=4 * row["expected_loss_error"])


def test_the_collateral_measure_weights_paths_by_the_collateral():
    """With n = 1, E[(D − δA) A; default] is E[A] times the expected loss under the measure, if A has no drift."""
    loan = secured_by(LOAN, drift=0.0)
    recovered = draw([loan], 100_000).recovered[:, 0]
    changed = st.CollateralMeasure().change_loans(st.Pool([loan]).loans)[0]
    assert_mean((100 - recovered) * recovered / 90, st.loss_moments(changed, discount=0)[1])


def test_a_copula_refuses_collateral():
    with pytest.raises(st.StructraError, match="does not simulate collateral"):
        st.simulate(st.Deal.synthetic("deal", st.Pool([LOAN]), points=[0.1]), st.GaussianCopula(0.1), scenarios=10)


def stepped_expected_loss(loan, steps):
    """What the time steps converge to with endless scenarios, from the Gaussian integrals of the stepped paths."""
    curve, asset, step = loan.curve, loan.recovery, loan.maturity / steps
    times = np.arange(steps + 1) * step
    spread = curve.sigma * np.sqrt(-np.expm1(-2 * curve.kappa * step) / (2 * curve.kappa))
    loadings = spread * np.tril(np.exp(-curve.kappa * np.abs(times[:, None] - times[1:])), -1)
    weights = np.where((times == 0) | (times == times[-1]), step / 2, step)

    def survival(nodes, shift):
        mean, scaled = curve.root_mean(times) + loadings @ shift, np.sqrt(weights * (np.arange(steps + 1) < nodes))
        matrix = np.eye(steps + 1) + 2 * (scaled[:, None] * loadings) @ (scaled[:, None] * loadings).T
        return np.exp(-(scaled * mean) @ np.linalg.solve(matrix, scaled * mean)) / np.sqrt(np.linalg.det(matrix))

    total = loan.balance * (1 - survival(steps + 1, np.zeros(steps)))
    for node, time in enumerate(times):
        shift = asset.correlation * asset.volatility * np.sqrt(step) * (np.arange(steps) < node)
        proceeds = asset.fraction * asset.value * np.exp(asset.drift * time)
        total -= proceeds * (survival(node, shift) - survival(node + 1, shift))
    return total


def test_time_step_error_is_as_the_docs_state():
    loan = secured_by(LOAN, fraction=0.7, drift=0.01, volatility=0.1, correlation=-0.5)
    curve = st.QuadraticGaussianIntensity(y0=-0.03, alpha=0.2, beta=0.0, kappa=1.0, sigma=0.1)
    loan = attrs.evolve(loan, curve=curve, maturity=1)
    exact = st.loss_moments(loan, order=1, discount=0)[1]
    coarse, fine = (stepped_expected_loss(loan, steps) / exact - 1 for steps in (12, 24))
    assert abs(coarse) < 5e-4
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_the_floor_applies_to_the_balance_at_default():
    def losses(floor_loss):
        loan = secured_by(attrs.evolve(LOAN, amortization="linear"), floor_loss=floor_loss)
        deal = st.Deal("deal", st.Pool([loan], prepayment=st.Prepayment.cpr(0.2)), [st.Tranche("all", share=1)])
        return st.simulate(deal, MODEL, scenarios=5_000, seed=1).loss_rates

    free, floored = losses(False), losses(True)
    assert free["deal/pool"].min() < 0 < free["deal/pool"].max()
    np.testing.assert_allclose(floored["deal/pool"], free["deal/pool"].clip(lower=0))
    np.testing.assert_allclose(free["deal/all"], floored["deal/all"], atol=1e-12)
