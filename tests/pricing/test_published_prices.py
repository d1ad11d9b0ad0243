from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import structra as st
from tests.pricing.price_cases import index, name

THESIS = pd.read_csv(Path(__file__).with_name("t_spreads.csv")).query("kind == 'right'")
COPULAS = {
    "gaussian": lambda correlation, df: st.GaussianCopula(correlation),
    "double_t": lambda correlation, df: st.DoubleTCopula(correlation, df, df),
    "student_t": st.StudentTCopula,
}


@pytest.mark.parametrize("row", list(THESIS.itertuples(index=False)), ids=lambda row: f"{row[0]}-{row[1]}-{row[2]}")
def test_large_pool_spreads_of_the_thesis(row):
    deal = index(1, points=[0.0375, 0.065, 0.0875, 0.125], frequency=1, recovery=0.5)
    model = COPULAS[row.model](row.correlation, row.df)
    prices = st.price(deal, model, discount=0.001, method="large_pool", settlement="period_end")
    assert prices.spread.tolist() == pytest.approx(row[4:], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "published", "recomputed"),
    [
        (st.GaussianCopula(0.1), [2279, 450, 89, 1], [2274.3, 455.2, 91.1, 0.70]),
        (st.GaussianCopula(0.3), [1487, 472, 203, 7], [1487.9, 474.1, 204.2, 7.39]),
        (st.DoubleTCopula(0.3, 5, 5), [1713, 359, 136, 9], [1707.9, 361.3, 137.4, 9.47]),
    ],
)
def test_hull_and_white_tranches(model, published, recomputed):
    spreads = 1e4 * st.price(index(), model, discount=0.05).spread.to_numpy()
    assert spreads == pytest.approx(published, rel=0.025, abs=1.5)
    assert (np.abs(spreads - recomputed) <= [0.05, 0.05, 0.05, 0.005]).all()


def test_hull_and_white_basket():
    prices = st.price_basket(st.Pool.repeat(name(), 10), st.GaussianCopula(0.3), discount=0.05)
    assert prices.index.tolist() == list(range(1, 11))
    assert (1e4 * prices.spread).tolist() == pytest.approx([440, 139, 53, 21, 8, 3, 1, 0, 0, 0], rel=0.025, abs=1.5)


def test_hull_mezzanine():
    prices = st.price(index(125, hazard=0.008297), st.GaussianCopula(0.15), discount=0.035).loc["index/3-6"]
    assert prices.annuity == pytest.approx(4.2846 + 0.0187, abs=2e-4)
    assert prices.protection == pytest.approx(0.1496, abs=5e-5)
    assert 1e4 * prices.spread == pytest.approx(347.57, abs=0.05)


def test_hull_equity_upfront_at_its_compound_correlation():
    def upfront(correlation):
        prices = st.price(index(125, hazard=0.00382), st.GaussianCopula(correlation), discount=0.03, running=0.05)
        return prices.upfront["index/0-3"]

    assert upfront(0.1775) < 0.1034 < upfront(0.1765)
