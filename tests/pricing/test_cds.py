import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as some

import structra as st

MARKET = {"recovery": 0.4, "discount": 0.03}


def plain_spread(curve, dates, recovery, rate):
    protection = annuity = 0.0
    for start, end in itertools.pairwise(dates):
        paid = (curve.survival(start) - curve.survival(end)) * math.exp(-rate * (start + end) / 2)
        protection += (1 - recovery) * paid
        annuity += (end - start) * (curve.survival(end) * math.exp(-rate * end) + paid / 2)
    return protection / annuity


def test_par_spread_against_a_plain_sum():
    curve = st.CreditCurve.from_hazard({0.6: 0.01, 2: 0.2})
    expected = plain_spread(curve, [0, 0.5, 1, 1.5, 1.7], 0.4, 0.03)
    assert st.cds_spread(curve, maturity=1.7, frequency=2, **MARKET) == pytest.approx(expected, rel=1e-12)


def test_period_end_settlement_has_a_closed_form():
    spreads = st.cds_spread(st.CreditCurve.from_hazard(0.1), maturity=[1, 7], settlement="period_end", **MARKET)
    assert spreads == pytest.approx(0.6 * 4 * math.expm1(0.1 / 4), rel=1e-12)


@pytest.mark.parametrize(("spread", "rate", "hazard"), [(0.005, 0.035, "0.008297"), (0.0023, 0.03, "0.00382")])
def test_hulls_index_hazards(spread, rate, hazard):
    curve = st.bootstrap_cds({5: spread}, recovery=0.4, discount=rate)
    assert f"{curve.hazards[0]:.{len(hazard) - 2}f}" == hazard


@given(
    hazards=some.dictionaries(some.sampled_from([0.1, 0.5, 1, 2.2, 3, 5, 10]), some.floats(0, 0.8), min_size=1),
    rate=some.floats(-0.05, 0.2),
    settlement=some.sampled_from(["mid_period", "period_end"]),
)
def test_bootstrap_gives_the_curve_back(hazards, rate, settlement):
    terms = {"recovery": 0.25, "discount": st.DiscountCurve.from_zero_rates({1: 0, 5: rate}), "settlement": settlement}
    curve, tenors = st.CreditCurve.from_hazard(hazards), list(hazards)
    quotes = dict(zip(tenors, st.cds_spread(curve, maturity=tenors, **terms), strict=True))
    assert st.bootstrap_cds(quotes, **terms).survival(tenors) == pytest.approx(curve.survival(tenors), abs=1e-10)


def test_tenors_in_any_order():
    quotes = {7: 0.003, 3: 0.0014, 5: 0.0024}
    assert st.bootstrap_cds(quotes, **MARKET) == st.bootstrap_cds(pd.Series(quotes).sort_index(), **MARKET)


def test_a_distressed_curve():
    quotes = {1: 0.9, 3: 0.8, 5: 0.78}
    curve = st.bootstrap_cds(quotes, **MARKET)
    assert curve.hazards[0] > 1.4
    assert [plain_spread(curve, np.arange(4 * t + 1) / 4, 0.4, 0.03) for t in quotes] == pytest.approx([0.9, 0.8, 0.78])


def test_a_spread_above_100_percent_bootstraps_with_a_warning():
    with pytest.warns(st.StructraWarning, match="taken as 40,000 bp"):
        curve = st.bootstrap_cds({1: 4, 5: 4, 10: 4}, **MARKET)
    assert curve.hazards == pytest.approx([curve.hazards[0]] * 3)
    assert st.cds_spread(curve, maturity=10, **MARKET) == pytest.approx(4)


@pytest.mark.parametrize(
    ("quotes", "terms", "message"),
    [
        ({3: 0.05, 5: 0.01, 7: 0.06}, {}, "at 5 years is 0.01.*negative hazard after 3 years.*at least 0.03"),
        ({3: 0.05, 5: 0.0}, {}, "at 5 years is 0,.*negative hazard"),
        ({3: 0.01, 5: 0.9}, {}, "at 5 years is 0.9, more than certain default"),
        ({5: 169}, {}, "at 5 years is 169.*0.0169"),
        ({5: math.nan}, {}, "missing value"),
        ({5: -0.01}, {}, "is -0.01"),
        ({"5Y": 0.01}, {}, "must be a number"),
        ({}, {}, "mapping from years"),
        (pd.Series([0.01, 0.02], index=[5, 5]), {}, "5 years is given twice"),
        ({5: 0.01}, {"recovery": 1}, "recovery is 1"),
        ({5: 0.01}, {"discount": 3}, "discount is 3"),
        ({5: 0.01}, {"settlement": "end"}, "period_end"),
    ],
)
def test_bad_quotes(quotes, terms, message):
    with pytest.raises(st.StructraError, match=message):
        st.bootstrap_cds(quotes, **MARKET | terms)


def test_the_125_cdx_names_bootstrap_and_price(sample_data):
    names = pd.read_csv(sample_data / "cdx_na_ig_s7_spreads.csv", encoding="utf-8-sig", index_col="Ticker")
    spreads = names[["3Y", "5Y", "7Y", "10Y"]].set_axis([3, 5, 7, 10], axis=1) / 1e4
    curves = [st.bootstrap_cds(row, **MARKET) for _, row in spreads.iterrows()]
    assert len(curves) == 125
    np.testing.assert_allclose([st.cds_spread(curve, maturity=spreads.columns, **MARKET) for curve in curves], spreads)

    pool = st.Pool([st.Loan(balance=1, maturity=5, curve=curve, recovery=0.4) for curve in curves])
    deal = st.Deal.synthetic("cdx", pool, points=[0.03, 0.07, 0.1, 0.15, 0.3])
    table = st.price(deal, st.GaussianCopula(0.3), discount=0.03)
    assert table["spread"].is_monotonic_decreasing
    pool_loss = 0.6 * np.mean([curve.default_probability(5) for curve in curves])
    assert table["expected_loss"] @ deal.to_frame()["share"] == pytest.approx(pool_loss)
