import numpy as np
import pandas as pd
import pytest

import structra as st
from structra.errors import StructraError

FRAME = pd.DataFrame(
    {
        "balance": [100.0, 300.0, 200.0, 400.0],
        "maturity": [1.0, 2.0, 3.0, 4.0],
        "coupon": np.array([4.35, 5.0, 6.0, 3.0]) / 100,
        "state": ["NY", "CA", "NY", None],
        "ltv": [80, 60.5, np.nan, 95],
    }
)
POOL = st.Pool.from_frame(FRAME, annual_default_rate=0.1, recovery=0.4)


def test_by_label():
    table = st.stratify(POOL, "state", averages=["ltv"])
    assert table.index.tolist() == ["CA", "NY", "missing"]
    expected = {"loans": 2, "balance": 300, "share": 0.3, "coupon": 0.0545, "maturity": 7 / 3, "age": 0}
    expected |= {"default_probability": (0.1 + 2 * 0.271) / 3, "recovery": 0.4, "ltv": 80}
    assert table.loc["NY"].to_dict() == pytest.approx(expected)
    assert st.stratify(POOL).loc["pool", ["loans", "balance", "maturity"]].tolist() == [4, 1000, 2.9]


def test_bins_lose_no_loan():
    def balances(by, **options):
        return {str(label): value for label, value in st.stratify(POOL, by, **options)["balance"].items()}

    assert balances("ltv", bins=[70, 75, 80]) == {
        "(-inf, 70.0]": 300,
        "(70.0, 75.0]": 0,
        "(75.0, 80.0]": 100,
        "(80.0, inf]": 400,
        "missing": 200,
    }
    assert balances("ltv", bins=[60, 80, 100], closed="left") == {
        "[60.0, 80.0)": 300,
        "[80.0, 100.0)": 500,
        "missing": 200,
    }
    assert list(balances("coupon", bins=[0.0435], closed="left").values()) == [400, 600]
    for closed in ("left", "right"):
        assert st.stratify(POOL, "balance", bins=2, closed=closed)["loans"].tolist() == [2, 2]


def test_what_is_not_a_number_is_not_averaged():
    pool = st.Pool.from_frame(FRAME.drop(columns="coupon"), hazard=0.1, recovery=0.4, coupon=st.Floating(0.03))
    assert st.stratify(pool, "state")["coupon"].isna().all()


@pytest.mark.parametrize(
    ("by", "options", "message"),
    [
        ("stat", {}, 'Did you mean "state"'),
        ("state", {"bins": 3}, 'holds "NY"'),
        ("ltv", {"bins": [80, 60]}, "rising edges"),
        ("ltv", {"bins": 2.5}, "whole number"),
        (None, {"bins": 2}, "without by"),
        (["state", "ltv"], {}, "one column's name"),
    ],
)
def test_bad_arguments(by, options, message):
    with pytest.raises(StructraError, match=message):
        st.stratify(POOL, by, **options)


def test_holdings_are_refused():
    deal = st.Deal("rmbs", POOL, [st.Tranche("all", share=1.0)])
    with pytest.raises(StructraError, match="holds tranches"):
        st.stratify(st.Pool([deal["all"]]), "state")
