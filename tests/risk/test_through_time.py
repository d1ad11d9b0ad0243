"""Ratings and capital, for pools that buy, under a credit cycle, and with prepayment that follows rates."""

import math
import runpy
import sys
import warnings
from pathlib import Path

import attrs
import numpy as np
import pytest

import structra as st
from structra import StructraError, StructraWarning, steps
from tests.cases import assert_within_errors
from tests.engine.test_caa_haircut import HAIRCUT, line
from tests.engine.test_purchases import GAUSSIAN, loan, vasicek

SCALE = st.RatingScale({"high": {3: 0.01}, "low": {3: 0.2}})
REFINANCING = st.Refinancing(st.HullWhite(discount=0.03, mean_reversion=0.1, volatility=0.01), seasoning=0)
YEARLY = loan(maturity=1, hazard=0.05, coupon=0.0, recovery=0.0)
P = -math.expm1(-0.05)
IRBA = {"approach": "sec_irba", "asset_class": "corporate"}
TESTS = Path(__file__).parent.parent


def revolving(bought=YEARLY, interest=(), mature_by=None, **terms):
    """Loans of a year, bought twice again. With no coupons or recoveries, the notes get what survives all three."""
    principal = [steps.Reinvest(bought, until=2, mature_by=mature_by), steps.Sequential(), steps.Residual()]
    priority = st.Priority(interest=[*interest, steps.Residual()], principal=principal)
    notes = [st.Tranche("senior", share=0.7), st.Tranche("junior", share=0.3)]
    return st.Deal("d", st.Pool([attrs.evolve(YEARLY, balance=100)]), notes, frequency=1, waterfall=priority, **terms)


@pytest.mark.parametrize("cycle", [False, True])
def test_implied_ratings_count_the_loans_bought_and_the_years_that_they_add(cycle):
    result = st.simulate(revolving(), st.CreditCycle(GAUSSIAN) if cycle else GAUSSIAN, scenarios=20_000, seed=1)
    factors = np.random.default_rng(0).standard_normal((200_000, 3))
    lost = np.maximum(1 - (1 - vasicek(P, factors if cycle else factors[:, [0, 0, 0]])).prod(axis=1) / 0.7, 0)
    for on, column, values in [(None, "default_probability", lost > 0), ("discounted_loss", "discounted_loss", lost)]:
        row = st.implied_ratings(result, rating_scale=SCALE, on=on).loc["d/senior"]
        error = math.hypot(row[f"{column}_error"], values.std() / math.sqrt(len(values)))
        assert_within_errors(row[column], values.mean(), error)
        assert (row["horizon"], row["rating"]) == (3, "low")
        assert 0.01 < values.mean() / (0.55 if on else 1) < 0.2


def test_default_rates_are_shares_of_all_the_loans_ever_held():
    result = st.simulate(revolving(), GAUSSIAN, scenarios=20_000, seed=1)
    table = st.scenario_default_rates(result, rating_scale=SCALE).loc["d/senior"]
    exact = vasicek(P, np.array([-2.326348, -0.841621]))
    assert_within_errors(table["scenario_default_rate"], exact, table["scenario_default_rate_error"])
    assert table["horizon"].tolist() == pytest.approx([3, 3])
    assert table["break_even_default_rate"].tolist() == pytest.approx([1 - 0.7 ** (1 / 3)] * 2, rel=1e-3)


def test_default_rates_under_a_cycle():
    result = st.simulate(revolving(), st.CreditCycle(GAUSSIAN), scenarios=20_000, seed=1)
    table = st.scenario_default_rates(result, rating_scale=SCALE).loc["d/senior"]
    left = (1 - vasicek(P, np.random.default_rng(0).standard_normal((200_000, 3)))).cumprod(axis=1)
    exact = np.quantile((1 - left[:, 2]) / (1 + left[:, 0] + left[:, 1]), [0.99, 0.8])
    assert_within_errors(table["scenario_default_rate"], exact, math.sqrt(1.1) * table["scenario_default_rate_error"])


@pytest.mark.parametrize("verb", [st.implied_ratings, st.scenario_default_rates])
def test_ratings_on_a_given_path_draw_a_warning(verb):
    result = st.simulate(revolving(), st.CreditCycle(GAUSSIAN, path=[-2]), scenarios=1_000, seed=1)
    with pytest.warns(StructraWarning, match="if that path is certain"):
        verb(result, rating_scale=SCALE)


@pytest.mark.parametrize("prepayment", [REFINANCING, None], ids=["coupons", "ratings"])
def test_break_even_default_rates_keep_apart_the_loans_that_differ(prepayment):
    notes = [st.Tranche("A", share=0.75, coupon=0.03), st.Tranche("B", share=0.25)]
    pool = st.Pool([line("BB", coupon=0.02), line("BB" if prepayment else "CCC", coupon=0.12)], prepayment=prepayment)
    deal = st.Deal("d", pool, notes, frequency=1, waterfall=st.Priority.clo(oc=[1.1], haircut=HAIRCUT))
    result = st.simulate(deal, GAUSSIAN, scenarios=200, seed=1)
    table = st.scenario_default_rates(result, "low", rating_scale=SCALE, horizon=3)
    curve = st.CreditCurve.from_annual_default_rate(st.break_even(deal)["annual_default_rate"]["d/A"])
    defaults = st.project(deal, curve=curve)["d/pool"].defaults.sum()
    assert table["break_even_default_rate"]["d/A", "low"] == pytest.approx(defaults / 200)


def test_a_safe_note_loses_nothing_by_being_refinanced_and_lives_as_the_forwards_say():
    pool = st.Pool([loan(100, 10, hazard=0, coupon=0.07)], prepayment=REFINANCING)
    deal = st.Deal("d", pool, [st.Tranche("all", share=1, coupon=0.05)], waterfall=st.Priority.sequential())
    row = st.implied_ratings(st.simulate(deal, GAUSSIAN, scenarios=200, seed=1), on="discounted_loss").loc["d/all"]
    assert (row["discounted_loss"], row["horizon"]) == (0, pytest.approx(st.project(deal).summary()["wal"]["d/all"]))
    assert row["horizon"] < 6


def test_a_pools_quality_and_capital_are_those_of_todays_loans_on_schedule():
    pools = [st.Pool([line(coupon=0.07)], prepayment=speed) for speed in (REFINANCING, None)]
    assert st.pool_quality(pools[0]).equals(st.pool_quality(pools[1]))
    first, second = (st.capital(st.Deal("d", pool, revolving().tranches), **IRBA) for pool in pools)
    assert first.equals(second)
    with pytest.raises(StructraError, match=r"such as deal\.pool"):
        st.pool_quality(revolving())


def test_purchases_lengthen_the_tranches_and_leave_k():
    deal = revolving()
    managed, static = (st.capital(it, **IRBA) for it in (deal, attrs.evolve(deal, waterfall=st.WriteDown())))
    assert (managed.maturity["d/senior"], static.maturity["d/senior"]) == pytest.approx((1 + 0.8 * 2, 1))
    assert managed.k.equals(static.k)


def test_riskier_purchases_draw_a_warning():
    with pytest.warns(StructraWarning, match=r"default probability is 0\.0488, but it buys loans with 0\.0952"):
        st.capital(revolving(attrs.evolve(YEARLY, curve=st.CreditCurve.from_hazard(0.1))), **IRBA)
    secured = st.Pool([attrs.evolve(YEARLY, recovery=0.5)])
    with pytest.warns(StructraWarning, match=r"loss given default is 0\.5, but it buys loans with 1"):
        st.capital(attrs.evolve(revolving(), pool=secured), **IRBA)


def test_replenished_loans_can_outlast_the_protection():
    terms = {"bought": attrs.evolve(YEARLY, maturity=4), "interest": [steps.Premium("junior")], "maturity": 3}
    with pytest.warns(StructraWarning, match="ends in 3 years, and its loans run for up to 6"):
        st.capital(revolving(**terms), **IRBA, held={"senior": 1})
    with warnings.catch_warnings(action="error"):
        st.capital(revolving(**terms, mature_by=3), **IRBA, held={"senior": 1})


def test_the_example_takes_a_tape_to_ratings_and_capital(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # It saves a picture.
    monkeypatch.setattr(sys, "argv", ["rated_clo.py", str(TESTS / "io/tape/invented/leveraged_loans.csv")])
    names = runpy.run_path(str(TESTS.parent / "examples/rated_clo.py"))
    assert names["quality"]["rating_factor"] == pytest.approx(0.5 * 2720 + 0.3 * 2220 + 0.2 * 4770)
    assert names["rated"]["discounted_loss"].is_monotonic_increasing
    # A fifth of the pool is Caa1. Counted at par, it would leave E covered about 1 / 0.91 times.
    tests = st.project(names["clo"]).ledger.query("period == 1 and step == 'OCTest' and payee == 'E'")
    assert 1.02 < tests["ratio"].iloc[0] < (1 - 0.3 * (0.15 - 0.075)) / 0.91
    assert names["weights"]["sec_sa"]["capital"]["clo/pool"] == pytest.approx(0.08 * 1.5 * 10e6)
