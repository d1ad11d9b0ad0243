"""Small deals, and a user's recovery, for the tests of prices."""

import attrs
import numpy as np
import pandas as pd

import structra as st

LEGS = ["expected_loss", "annuity", "protection"]


@attrs.frozen
class FallingUniform(st.Recovery):
    def quantile(self, levels, state):
        return 0.8 * levels * (1 - state)


def name(hazard=0.01, **terms):
    return st.Loan(
        **{"balance": 1, "maturity": 5, "curve": st.CreditCurve.from_hazard(hazard), "recovery": 0.4} | terms
    )


def index(count=100, points=(0.03, 0.06, 0.1), frequency=4, **terms):
    return st.Deal.synthetic("index", st.Pool.repeat(name(**terms), count), points=points, frequency=frequency)


def unlike_pool(count=12, **columns):
    frame = pd.DataFrame({"balance": 1.0, "maturity": 3.0, "hazard": np.geomspace(0.01, 0.1, count), "recovery": 0.4})
    return st.Pool.from_frame(frame.assign(**columns))


def tranched(pool, frequency=1):
    return st.Deal.synthetic("deal", pool, points=[0.06, 0.17, 0.4], frequency=frequency)


def assert_agree(first, second, columns=(*LEGS, "spread"), errors=4.5):
    for column in columns:
        allowed = errors * np.hypot(first[f"{column}_error"], second[f"{column}_error"]) + 1e-12
        assert (abs(first[column] - second[column]) <= allowed).all(), f"{column}:\n{first}\n{second}"
