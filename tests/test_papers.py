"""Two conclusions of the papers that the references page qualifies."""

import numpy as np
import pytest
from scipy import stats

import structra as st
from tests.pricing.markets import MUROMACHI_QUOTES
from tests.risk.horizon.horizon_cases import CDO, PREMIUM, RATES

EDGES = np.array([0, 0.0375, 0.065, 0.0875, 0.125, 1])


def osakabe_spreads(model):
    name = st.Loan(balance=1, maturity=5, curve=st.CreditCurve.from_hazard(0.01), recovery=0.5)
    deal = st.Deal.synthetic("cdo", st.Pool([name]), points=EDGES[1:], frequency=1)
    return 1e4 * st.price(deal, model, discount=0.001, method="large_pool", settlement="period_end").spread.to_numpy()


def test_osakabes_sum_reverses_and_his_super_senior_stands():
    models = st.GaussianCopula(0.1), st.DoubleTCopula(0.1, 4, 4), st.StudentTCopula(0.1, 4)
    spreads = np.array([osakabe_spreads(model) for model in models])
    assert spreads.sum(axis=1).round().tolist() == [2028, 2003, 1709]
    assert (spreads[1:, -1] > 40 * spreads[0, -1]).all()
    assert round(osakabe_spreads(st.DoubleTCopula(0.1, 10, 10)).sum()) == 2034

    # The Gaussian sum again, by the midpoint rule over the factor.
    years, factor = np.arange(1, 6), stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    loss = 0.5 * stats.norm.cdf((stats.norm.ppf(-np.expm1(-0.01 * years))[:, None] - 0.1**0.5 * factor) / 0.9**0.5)
    lost = np.diff([np.minimum(loss, edge).mean(axis=1) for edge in EDGES], axis=0) / np.diff(EDGES)[:, None]
    discounts = np.exp(-0.001 * years)
    plain = 1e4 * (np.diff(lost, prepend=0) @ discounts) / ((1 - lost) @ discounts)
    assert plain.sum() == pytest.approx(spreads[0].sum(), abs=0.05)


@pytest.mark.parametrize(
    ("states", "side"), [(np.linspace(0, 6, 61), -1), (np.r_[5:10, 20:25, 35:46] / 10, 1)], ids=["even", "near 2"]
)
def test_muromachis_quotes_do_not_settle_whether_var_passes_two_deviations(states, side):
    terms = {"measure": PREMIUM, "running": {"0-3": 0.05}}
    model = st.fit_implied_copula(CDO, MUROMACHI_QUOTES[:4], discount=0.03, measure=PREMIUM, multipliers=states).model
    prices = st.price(CDO, model, discount=0.03, **terms)
    assert prices["upfront"].iloc[0] == pytest.approx(0.407, abs=5e-4)
    assert (1e4 * prices["spread"].iloc[1:5]).tolist() == pytest.approx([169.0, 69.9, 21.6, 0.3], abs=0.1)

    risk = st.horizon_risk(CDO, model, rates=RATES, horizon=1, scenarios=200_000, seed=1, **terms)
    lowest = risk.summary(0.95).iloc[:2]
    deviation_error = ((risk.values - risk.values.mean()) ** 2).sem()[lowest.index] / (2 * lowest["std"])
    assert (side * (lowest["var"] - 2 * lowest["std"]) > 2 * (lowest["var_error"] + 2 * deviation_error)).all()
