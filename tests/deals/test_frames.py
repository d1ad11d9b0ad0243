import numpy as np
import pandas as pd
import pytest

import structra as st
from structra.errors import StructraError

FRAME = pd.DataFrame({"balance": [10, 30], "maturity": [5, 2.5]}, index=[7, 3])
TERMS = {"hazard": 0.02, "recovery": 0.4}


def test_a_frame_gives_the_same_pool_as_its_loans():
    curve = st.CreditCurve.from_hazard({1: 0.01, 5: 0.03})
    loans = [
        st.Loan(balance=10, maturity=5, curve=curve, recovery=st.BetaRecovery(0.4, 0.2), coupon=0.05, obligor=7),
        st.Loan(balance=30, maturity=2, curve=curve, recovery=0.3, coupon=st.Floating(0.03), amortization="level",
                interest_only=1, amortization_term=20, age=3, sector="homes", rating="A"),
    ]  # fmt: skip
    pool = st.Pool.from_frame(st.Pool(loans).to_frame())
    assert [pool.loans[0], pool.loans[1]] == loans


@pytest.mark.parametrize(
    ("risk", "expected"),
    [({"hazard": 0.02}, 1 - np.exp(-0.1)), ({"annual_default_rate": 0.03}, 1 - 0.97**5), ({"rating": "Baa"}, 0.011)],
)
def test_default_risk_as_a_column_or_a_constant(risk, expected):
    for pool in (
        st.Pool.from_frame(FRAME, recovery=0.4, **risk),
        st.Pool.from_frame(FRAME.assign(**risk), recovery=0.4),
    ):
        assert pool.loans[0].curve.default_probability(5) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("column", "expected"), [([" Acme", ""], ["Acme", None]), ([12.0, np.nan], [12, None]), (["a", "a "], ["a", "a"])]
)
def test_obligors(column, expected):
    assert st.Pool.from_frame(FRAME.assign(obligor=column), **TERMS).loans.obligor.to_array().tolist() == expected


def test_the_pool_keeps_its_own_copy_and_the_extra_columns():
    frame = FRAME.assign(state=["NY", "CA"]).astype({"balance": float})
    pool = st.Pool.from_frame(frame, servicing=0.001, coupon=0.05, **TERMS)
    frame.loc[7, ["balance", "state"]] = [99.0, "TX"]
    assert {state: part.balance for state, part in pool.split("state").items()} == {"CA": 30, "NY": 10}
    assert pool.servicing == 0.001


@pytest.mark.parametrize(
    ("frame", "terms", "message"),
    [
        (FRAME[:0], TERMS, "empty"),
        (FRAME.assign(balance=[1, np.nan]), TERMS, "balance at position 1 is nan"),
        (FRAME.assign(balance=pd.array([1, None], dtype="Int64")), TERMS, "balance at position 1 is nan"),
        (FRAME.assign(balance=[1, -2]), TERMS, "above 0"),
        (FRAME.assign(balance=["$1", "$2"]), TERMS, "numbers only"),
        (FRAME.assign(maturity=pd.Timestamp("2030-01-01")), TERMS, "must hold numbers"),
        (FRAME.assign(maturity=360), TERMS, "divide months by 12"),
        (FRAME.assign(annual_default_rate=3), {"recovery": 0.4}, "write 3% as 0.03"),
        (FRAME.assign(Coupon=0.05), TERMS, "would be ignored"),
        (FRAME.assign(recovery=0.4), TERMS, "both a column and an argument"),
        (FRAME.assign(amortization=["level", "annuity"]), TERMS, "amortization at position 1"),
        (FRAME.assign(interest_only=3), TERMS, "position 1: interest_only"),
        (FRAME, {"recovery": 0.4}, "no default risk"),
        (FRAME, {"hazard": 0.02}, 'no "recovery" column'),
        (FRAME, TERMS | {"annual_default_rate": 0.01}, "Keep one"),
        (FRAME, TERMS | {"sector": ["a", "b"]}, "must be text"),
        (FRAME, TERMS | {"cupon": 0.01}, 'Did you mean "coupon"'),
    ],
)
def test_bad_frames(frame, terms, message):
    with pytest.raises(StructraError, match=message):
        st.Pool.from_frame(frame, **terms)
