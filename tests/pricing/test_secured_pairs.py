"""The mean and variance of a pool of secured loans."""

import math

import attrs
import numpy as np
import pytest
from scipy import integrate

import structra as st
from tests.cases import assert_within_errors, whole
from tests.models.test_secured import LOAN, MODEL, secured_by

OTHER = attrs.evolve(
    secured_by(LOAN, correlation=0.4, value=60),
    balance=50,
    maturity=1.25,
    curve=st.QuadraticGaussianIntensity(y0=-0.2, alpha=0.6, beta=-0.05, kappa=3, sigma=0.6),
)
FLOORED = secured_by(LOAN, floor_loss=True)


def linked(intensities, collateral):
    return st.SecuredLoanModel(intensity_correlation=intensities, collateral_correlation=collateral)


def mean_and_variance(loans, model=None, discount=0.0):
    first, second = st.loss_moments(loans, model, discount=discount)
    return first, second - first**2


@pytest.mark.parametrize(("together", "kappa", "years"), [(0.3, 0.5, 2), (1.0, 0.0, 10), (0.6, 20.0, 10)])
def test_two_intensities_are_two_independent_ones_in_their_sum_and_difference(together, kappa, years):
    curve = attrs.evolve(LOAN.curve, kappa=kappa)
    in_sum = attrs.evolve(curve.multiplied(2), sigma=0.3 * math.sqrt(1 + together))
    in_difference = attrs.evolve(curve.multiplied(0), sigma=0.3 * math.sqrt(1 - together))
    one, both = curve.survival(years), in_sum.survival(years) * in_difference.survival(years)
    pool = st.Pool.repeat(attrs.evolve(LOAN, curve=curve, maturity=years, recovery=0.4), 1000)
    expected = 60 * 1000 * (1 - one), 60**2 * 1000 * (one * (1 - one) + 999 * (both - one**2))
    assert mean_and_variance(pool, linked(together, 0.5)) == pytest.approx(expected, rel=1e-5)


def test_with_flat_hazards_only_the_collateral_ties_two_loans():
    flat = st.QuadraticGaussianIntensity(y0=0, alpha=0.3, beta=0, kappa=1, sigma=0)
    loans = [attrs.evolve(secured_by(loan, correlation=0), curve=flat) for loan in (LOAN, OTHER)]

    def product(s, t):
        return 0.09**2 * math.exp((0.02 - 0.05 - 0.09) * (s + t)) * 90 * 54 * math.expm1(0.6 * 0.3**2 * min(s, t))

    covariance = sum(integrate.dblquad(product, 0, 1.25, *ends)[0] for ends in [(0, lambda t: t), (lambda t: t, 2)])
    alone = sum(mean_and_variance(loan, discount=0.05)[1] for loan in loans)
    assert mean_and_variance(st.Pool(loans), MODEL, 0.05)[1] - alone == pytest.approx(2 * covariance, rel=1e-6)


@pytest.mark.parametrize("loan", [LOAN, FLOORED])
def test_one_borrowers_loans_on_one_market_are_one_large_loan(loan):
    parts = [attrs.evolve(secured_by(loan, value=size), balance=size, obligor="x") for size in (30, 70)]
    expected = mean_and_variance(loan, discount=0.05)
    assert mean_and_variance(st.Pool(parts), linked(1, 1), 0.05) == pytest.approx(expected, rel=1e-5)


def test_a_floor_that_never_binds_changes_nothing():
    signed, floored = (st.Pool([secured_by(loan, value=5), OTHER] * 50) for loan in (LOAN, FLOORED))
    assert mean_and_variance(floored, MODEL) == pytest.approx(mean_and_variance(signed, MODEL), rel=1e-5)


@pytest.mark.parametrize(
    "loans",
    [
        [LOAN, OTHER, attrs.evolve(LOAN, recovery=0.4)] * 4,
        [FLOORED] * 12,
        [attrs.evolve(loan, obligor=name) for loan in (LOAN, secured_by(FLOORED, correlation=0.3)) for name in "abc"],
    ],
)
def test_the_moments_are_those_of_the_simulation(loans):
    pool = st.Pool(loans)
    losses = pool.balance * st.simulate(whole(pool), MODEL, scenarios=40_000, seed=1).loss_rates["deal/pool"]
    squares = (losses - losses.mean()) ** 2
    mean, variance = mean_and_variance(pool, MODEL)
    assert_within_errors([losses.mean(), squares.mean()], [mean, variance], [losses.sem(), squares.sem()])
    assert variance - sum(mean_and_variance(loan)[1] for loan in loans) > 10 * squares.sem()


def test_the_mean_needs_no_model():
    total = sum(st.loss_moments(loan, order=1, discount=0.03) for loan in (LOAN, OTHER))
    assert st.loss_moments(st.Pool([LOAN, OTHER]), order=1, discount=0.03).tolist() == pytest.approx(total.tolist())
    with pytest.warns(st.StructraWarning, match="no effect on one loan"):
        st.loss_moments(LOAN, MODEL, discount=0)


@pytest.mark.parametrize(
    ("pool", "model", "order", "message"),
    [
        (st.Pool([LOAN]), None, 2, "model is None"),
        (st.Pool([LOAN]), st.GaussianCopula(0.2), 1, "a SecuredLoanModel"),
        (st.Pool([LOAN]), MODEL, 3, "a pool has only 1 and 2"),
        (st.Pool([st.Pool([LOAN], prepayment=st.Prepayment.cpr(0.1))]), MODEL, 2, "has a prepayment"),
        (st.Pool([LOAN], recovery_lag=1), MODEL, 2, "has a recovery_lag"),
        (st.Pool([LOAN, whole(st.Pool([LOAN]))["all"]]), MODEL, 2, "holds tranches"),
        (st.Pool([LOAN, attrs.evolve(LOAN, amortization="linear")]), MODEL, 2, 'amortization is "linear"'),
        (st.Pool([LOAN, attrs.evolve(LOAN, recovery=st.BetaRecovery(0.4, 0.2))]), MODEL, 2, "recovery is Beta"),
        (st.Pool([secured_by(LOAN, value=value) for value in np.arange(50, 151)]), MODEL, 2, "101 kinds"),
        (st.Pool([LOAN]), linked(0, 1), 2, "correlation must lie within"),
    ],
)
def test_what_has_no_such_moments_is_refused(pool, model, order, message):
    with pytest.raises(st.StructraError, match=message):
        st.loss_moments(pool, model, order=order, discount=0)
