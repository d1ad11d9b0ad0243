"""A user's curve and recovery, of one method each, give every verb's answer for the built-in ones that they copy."""

import dataclasses
import warnings

import attrs
import numpy as np
import pytest

import structra as st
from tests import cases
from tests.test_combinations import CASH, DEALS, VERBS


# Dataclasses that hold arrays can be neither hashed nor compared.
@dataclasses.dataclass
class Steps(st.CreditCurve):
    hazards: np.ndarray

    def cumulative_hazard(self, times):
        return self.hazards[0] * np.minimum(times, 1) + self.hazards[1] * np.maximum(times - 1, 0)


@dataclasses.dataclass
class Falling(st.Recovery):
    ends: np.ndarray

    def quantile(self, levels, state):
        return np.interp(state, [0, 1], self.ends)


OWN = {"curve": Steps(np.array([0.03, 0.06])), "recovery": Falling(np.array([0.5, 0.0]))}
BUILT_IN = {"curve": st.CreditCurve.from_hazard({1: 0.03, 2: 0.06}), "recovery": st.StateRecovery(0.5)}
WITHOUT_A_MODEL = {
    "project": lambda deal, _: st.project(deal).summary()["wal"],
    "break_even": lambda deal, _: st.break_even(deal).select_dtypes("number"),
    "capital": lambda deal, _: st.capital(deal, approach="sec_irba", asset_class="corporate")["risk_weight"],
    "decrement_table": lambda deal, _: st.decrement_table(deal, [st.Prepayment.cpr(0.1)]).balances,
    "yield_table": lambda deal, _: st.yield_table(deal, "senior", [st.Prepayment.cpr(0.1)], prices=[0.99]),
    "pool_quality": lambda deal, _: st.pool_quality(deal.pool),
}
# Deal files take attrs classes only. A horizon draws loans with a user's recovery one by one, so its numbers differ.
# A report names the classes, so its pages differ too.
APART = ("`write_deal_file`", "`horizon_risk`", "… exact", "`write_report`", "… of a horizon risk")
EVERY = {name: verb for name, verb in VERBS.items() if name not in APART}
EVERY |= WITHOUT_A_MODEL


def both_answers(verb, deal):
    loan = cases.loan(maturity=2, coupon=0.06, sector="steel", rating="B")
    pools = [st.Pool.repeat(attrs.evolve(loan, **terms), 8) for terms in (OWN, BUILT_IN)]
    with warnings.catch_warnings(action="ignore", category=st.StructraWarning):
        return [verb(attrs.evolve(deal, pool=pool), st.GaussianCopula(0.2)) for pool in pools]


@pytest.mark.parametrize("verb", EVERY)
def test_each_verb(verb):
    own, built_in = both_answers(EVERY[verb], CASH if verb in WITHOUT_A_MODEL else DEALS["Synthetic"])
    np.testing.assert_allclose(np.asarray(own, dtype=float), np.asarray(built_in, dtype=float), rtol=1e-6, atol=1e-9)


def test_horizon_risk():
    def verb(deal, model):
        return st.horizon_risk(deal, model, rates=0.03, horizon=1, scenarios=20_000, seed=1).summary()

    own, built_in = both_answers(verb, DEALS["Synthetic"])
    for column in (name.removesuffix("_error") for name in own if name.endswith("_error")):
        errors = np.hypot(own[f"{column}_error"], built_in[f"{column}_error"])
        cases.assert_within_errors(own[column], built_in[column], errors)
