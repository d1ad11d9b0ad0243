"""Rep lines, balloons, loan groups and dates at a horizon."""

import math

import numpy as np
import pytest
from attrs import evolve

import structra as st

BOND = st.Loan(balance=100, maturity=3, coupon=0.06, curve=st.CreditCurve.from_hazard(0.03), recovery=0.4)
MODEL = st.ImpliedCopula([0.5, 1, 3], [0.4, 0.5, 0.1])


def run(subject, **options):
    return st.horizon_risk(subject, MODEL, **{"rates": 0.03, "horizon": 1, "scenarios": 500, "seed": 1} | options)


def today(subject, **options):
    return run(subject, **options).positions.value_today.to_numpy()


def synthetic(*assets):
    return st.Deal.synthetic("d", st.Pool(assets), points=[0.05, 0.15], frequency=1)


@pytest.mark.parametrize("build", [lambda *loans: st.Pool(loans), synthetic])
def test_a_line_is_its_borrowers(build):
    other = evolve(BOND, balance=7, obligor="x")
    line, loans = run(build(evolve(BOND, borrowers=50), other)), run(build(*[evolve(BOND, balance=2)] * 50, other))
    np.testing.assert_allclose(line.values, loans.values, atol=1e-10)
    np.testing.assert_allclose(line.default_losses, loans.default_losses, atol=1e-10)


def test_a_billion_bonds_leave_only_the_factor():
    result = run(st.Pool([evolve(BOND, borrowers=10**9)]))
    assert result.values["pool"].groupby(result.factors[0]).std().max() < 2e-3
    assert result.positions.value_today["pool"] == pytest.approx(today(st.Pool([BOND]))[0])


def test_groups_keep_their_own_terms():
    groups = [st.Pool([BOND], prepayment=st.Prepayment.cpr(0.3)), st.Pool([BOND], servicing=0.02), st.Pool([BOND])]
    found = today({"first": st.Pool([evolve(BOND, balance=5)]), "groups": st.Pool(groups)})[1]
    assert found == pytest.approx(sum(today(group)[0] for group in groups))


def test_a_balloon_is_part_of_the_curve():
    bond = evolve(BOND, coupon=0, balloon_default=0.1)
    assert today(st.Pool([bond]), rates=0)[0] == pytest.approx(100 - 60 * (1 - 0.9 * math.exp(-0.09)))
    deal = synthetic(st.Pool([evolve(bond, borrowers=20)]), st.Pool([bond]))
    np.testing.assert_allclose(run(deal).positions.spread, st.price(deal, MODEL, discount=0.03).spread, rtol=1e-9)


def test_a_floater_keeps_its_multiplier_and_first_rate():
    coupon = st.Floating(st.FlatIndex(0.02), 0.07, multiplier=-2, first_rate=0.1)
    bond = evolve(BOND, coupon=coupon, curve=st.CreditCurve.from_hazard(0))
    assert today(st.Pool([bond]), rates=0, frequency=1)[0] == pytest.approx(116)


def with_senior(**terms):
    deal = synthetic(BOND)
    return evolve(deal, tranches=[evolve(deal.tranches[0], **terms), *deal.tranches[1:]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.Pool([evolve(BOND, borrowers=math.inf)]), "borrowers=inf"),
        (lambda: st.Pool([evolve(BOND, borrowers=5, recovery=st.BetaRecovery(0.4, 0.2))]), "draw a recovery"),
        (lambda: synthetic(evolve(BOND, borrowers=10**6)), "borrowers=1,000,000"),
        (lambda: st.Pool([BOND], cutoff="2027-01-01"), "cutoff=2027-01-01"),
        (lambda: st.Pool([st.Pool([BOND]), st.Pool([BOND], recovery_lag=1)]), 'recovery_lag=1 in its group "2"'),
        (lambda: synthetic(st.Pool([BOND], prepayment=st.Prepayment.cpr(0.1))), "prepayment="),
        (
            lambda: evolve(
                synthetic(BOND), payment_dates=st.PaymentDates(closing="2027-01-15", first_payment="2028-01-15")
            ),
            "has payment_dates",
        ),
        (lambda: with_senior(step_up=st.StepUp(0.05, after=1)), "step_up="),
        (lambda: with_senior(coupon=0.01, cap=st.NetWAC()), "cap="),
        (lambda: with_senior(coupon=st.NetWAC()), "NetWAC"),
    ],
)
def test_refusals(build, message):
    subject = build()
    with pytest.raises(st.StructraError, match=f"horizon_risk: .*{message}"):
        run(subject, method="exact")


def test_a_line_has_no_one_intensity():
    noise = st.HullWhiteIntensities(mean_reversion=0.1, volatility=0.001, correlation=0)
    with pytest.raises(st.StructraError, match="borrowers=5, each of whom would have a random intensity"):
        run(st.Pool([evolve(BOND, borrowers=5)]), intensities=noise)


def test_the_result_says_what_was_run():
    deal, premium = synthetic(BOND), st.RiskPremium(intensity=0.01)
    result = run({"a": deal["0-5"], "b": deal["5-15"], "c": st.Pool([BOND])}, measure=premium)
    assert (result.deals, result.model, result.measure, result.horizon, result.seed) == ((deal,), MODEL, premium, 1, 1)
    assert run(st.Pool([BOND])).deals == ()
