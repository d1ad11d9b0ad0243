"""Every verb with every model and kind of deal: it works or is refused, as the table in the docs says."""

import re
import warnings
from pathlib import Path

import attrs
import numpy as np
import pytest

import structra as st
from tests import cases
from tests.real_terms import DATES


class Independent(st.DefaultModel):
    def sample_defaults(self, rng, obligors, size):
        return st.DefaultSample(obligors.default_times(rng.random((size, len(obligors)))))


MODELS = {
    "Gaussian, sector, Student t": [
        st.GaussianCopula(0.2),
        st.SectorCopula(0.1, within={"steel": 0.3}),
        st.StudentTCopula(0.2, 6),
    ],
    "Double t": [st.DoubleTCopula(0.2, 5, 5)],
    "Clayton, implied, hazard mixture": [
        st.ClaytonCopula(0.3),
        st.ImpliedCopula([0.5, 3], [0.8, 0.2]),
        st.HazardMixtureCopula([0.01, 0.1], [0.8, 0.2]),
    ],
    "Your copula": [cases.TwoMethodClayton(0.3)],
    "`CreditCycle`": [st.CreditCycle(st.GaussianCopula(0.2), 0.6)],
    "Secured loans": [st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.3)],
    "Your `DefaultModel`": [Independent()],
}

CURVE = st.QuadraticGaussianIntensity(y0=0.0, alpha=0.2, beta=0.0, kappa=1.0, sigma=0.1)
POOL = st.Pool.repeat(cases.loan(curve=CURVE, maturity=2, coupon=0.06, sector="steel", rating="B"), 8)
RATES = st.HullWhite(0.03, 0.1, 0.01)
NOTES = [st.Tranche("senior", share=0.8, coupon=0.03), st.Tranche("junior", share=0.2)]
CASH = st.Deal("cash", POOL, NOTES, frequency=1, waterfall=st.Priority.sequential())
DEALS = {
    "Synthetic": st.Deal.synthetic("synthetic", POOL, points=[0.1], frequency=1),
    "Write-down with coupons": st.Deal("notes", POOL, NOTES, frequency=1),
    "`Priority`": CASH,
    "Nested": st.Deal.synthetic("nested", st.Pool([CASH["junior"]]), points=[0.5], frequency=1),
    "Rep lines": st.Deal.synthetic(
        "lines", st.Pool([attrs.evolve(POOL.loans[0], borrowers=8)]), points=[0.1], frequency=1
    ),
    "Groups": st.Deal.synthetic("groups", st.Pool([POOL, POOL]), points=[0.1], frequency=1),
    "Dated": attrs.evolve(CASH, name="dated", pool=attrs.evolve(POOL, cutoff="2027-01-01"), payment_dates=DATES),
    "Standard index": st.Deal.synthetic("index", POOL, points=[0.1], maturity=1, trade_date="2027-01-27"),
    "Reinvesting": attrs.evolve(
        CASH, name="managed", waterfall=st.Priority.clo(reinvest=st.steps.Reinvest(POOL.loans[0], until=1))
    ),
    "Refinancing": st.Deal.synthetic(
        "mbs", attrs.evolve(POOL, prepayment=st.Refinancing(RATES)), points=[0.1], frequency=1
    ),
    "Strips": attrs.evolve(CASH, name="strips", tranches=[*NOTES, st.Tranche("X", notional="senior", coupon=0.01)]),
}
RUN = {"scenarios": 400, "seed": 1}


def simulated(deal, model):
    return st.simulate(deal, model, **RUN)


def priced(method):
    def verb(deal, model):
        sampled = RUN if method == "simulation" else {"tolerance": 0.01}
        return st.price(deal, model, discount=0.03, method=method, **sampled)["spread"]

    return verb


def at_horizon(deal, model, **terms):
    return st.horizon_risk(deal, model, rates=RATES, horizon=0.5, scenarios=10, seed=1, **terms).summary()


def migrated(deal, model):
    terms = {"transitions": st.TransitionMatrix({"B": {"B": 0.95, "D": 0.05}}), "spreads": {"B": 0.04}}
    return st.horizon_risk(deal.pool, model, rates=0.03, horizon=1, **terms, **RUN).summary()


def saved(deal, model):
    st.write_deal_file(st.DealFile([deal], model, **RUN), "deal.toml")
    return st.read_deal_file("deal.toml").simulate().loss_rates - simulated(deal, model).loss_rates


VERBS = {
    "`simulate`": lambda deal, model: simulated(deal, model).summary(),
    "… with `RiskPremium`": lambda deal, model: st.simulate(
        deal, model, measure=st.RiskPremium(intensity=0.01), **RUN
    ).summary(),
    "… with `FactorShift`": lambda deal, model: st.simulate(deal, model, measure=st.FactorShift(-1), **RUN).summary(),
    "`price`, exact": priced("exact"),
    "`price`, large pool": priced("large_pool"),
    "`price`, simulation": priced("simulation"),
    "`name_sensitivities`": lambda deal, model: st.name_sensitivities(deal, model, discount=0.03, tolerance=0.01),
    "`price_basket`": lambda deal, model: st.price_basket(deal.pool, model, discount=0.03, tolerance=0.01)["spread"],
    "`loss_distribution`": lambda deal, model: st.loss_distribution(deal.pool, model, tolerance=0.01),
    "`horizon_risk`": lambda deal, model: at_horizon(deal, model),
    "… exact": lambda deal, model: at_horizon(deal, model, method="exact"),
    "… of its pool, with `transitions`": migrated,
    "`stress`": lambda deal, model: st.stress(deal, model, cases={"worse": st.Stress(hazard_multiplier=2)}, **RUN),
    "… of `correlation`": lambda deal, model: st.stress(deal, model, cases={"a": st.Stress(correlation=0.25)}, **RUN),
    "`cliff`, without `rank_by`": lambda deal, model: st.cliff(simulated(deal, model), bins=4).curves["expected_loss"],
    "`size_tranches`": lambda deal, model: st.size_tranches(
        deal, model, expected_loss={f"{deal.name}/{deal.tranches[0].name}": 0.05}, step=0.01, **RUN
    ).summary()["share"],
    "`implied_ratings`": lambda deal, model: st.implied_ratings(simulated(deal, model))["default_probability"],
    "… on discounted loss": lambda deal, model: st.implied_ratings(simulated(deal, model), on="discounted_loss")[
        "discounted_loss"
    ],
    "`scenario_default_rates`": lambda deal, model: st.scenario_default_rates(simulated(deal, model), "Ba", horizon=10)[
        "scenario_default_rate"
    ],
    "`contributions`": lambda deal, model: st.contributions(simulated(deal, model), f"{deal.name}/pool"),
    "`bond_analytics`": lambda deal, model: st.bond_analytics(simulated(deal, model)).summary()["bond_yield"],
    "`write_deal_file`": saved,
}


def documented():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    allowed = {}
    for table in re.findall(r"^\| Verb \|.*?\n\n", page, re.M | re.S):
        header, _, *rows = (
            [cell.strip() for cell in line.strip("|").split("|")] for line in table.strip().splitlines()
        )
        for verb, *cells in rows:
            marks = {column: cell.startswith("yes") for column, cell in zip(header[1:], cells, strict=True)}
            allowed[verb] = allowed.get(verb, {}) | marks
    return allowed


def works(verb, deal, model):
    try:
        with warnings.catch_warnings(action="ignore", category=st.StructraWarning):
            answer = VERBS[verb](deal, model)
    except st.StructraError:
        return False
    assert np.isfinite(np.asarray(answer, dtype=float)).all(), (verb, deal, model)
    return True


def test_the_table_and_this_file_cover_every_built_in_model():
    assert {verb: list(row) for verb, row in documented().items()} == {verb: [*MODELS, *DEALS] for verb in VERBS}
    exported = [getattr(st, name) for name in st.__all__]
    built_in = {kind for kind in exported if attrs.has(kind) and issubclass(kind, st.DefaultModel)}
    assert built_in < {type(model) for models in MODELS.values() for model in models}


@pytest.mark.parametrize("verb", VERBS)
def test_each_combination(verb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    allowed = documented()[verb]
    for family, models in MODELS.items():
        for model in models:
            for kind, deal in DEALS.items():
                cannot_buy = deal.buying and not isinstance(model, st.CopulaModel | st.CreditCycle)
                assert works(verb, deal, model) == (allowed[family] and allowed[kind] and not cannot_buy), (model, kind)
