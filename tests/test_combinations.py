"""Every verb with every model and kind of deal: it works or is refused, as the table in the docs says."""

import itertools
import re
import warnings
from pathlib import Path

import attrs
import numpy as np
import pytest

import structra as st
from tests import cases
from tests.real_terms import DATES


@attrs.frozen
class Herd(st.DefaultModel):
    """With the chance `follows`, a borrower takes the herd's uniform variate in place of its own."""

    follows: float = 0.2

    def sample_defaults(self, rng, obligors, size):
        own, choice = rng.random((2, size, len(obligors)))
        return st.DefaultSample(obligors.default_times(np.where(choice < self.follows, rng.random((size, 1)), own)))


MODELS = {
    "normal": [
        st.GaussianCopula(0.2),
        st.SectorCopula(0.1, within={"steel": 0.3}),
        st.StudentTCopula(0.2, 6),
    ],
    "double t": [st.DoubleTCopula(0.2, 5, 5)],
    "mixture": [
        st.ClaytonCopula(0.3),
        st.HazardMixtureCopula([0.01, 0.1], [0.8, 0.2]),
    ],
    "implied": [st.ImpliedCopula([0.5, 3], [0.8, 0.2])],
    "your copula": [cases.TwoMethodClayton(0.3)],
    "cycle": [st.CreditCycle(st.GaussianCopula(0.2), 0.6)],
    "secured": [st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.3)],
    "your model": [Herd()],
}
COPULAS = list(MODELS)[:5]
# What `fit_copula` is to move in each. The multipliers of an implied copula must keep a mean of 1.
PARAMETERS = {
    st.SectorCopula: "within.steel",
    st.ClaytonCopula: "theta",
    st.ImpliedCopula: "multipliers.0",
    st.HazardMixtureCopula: "hazards.1",
    cases.TwoMethodClayton: "theta",
    st.CreditCycle: "persistence",
    st.SecuredLoanModel: "intensity_correlation",
    Herd: "follows",
}

CURVE = st.QuadraticGaussianIntensity(y0=0.0, alpha=0.2, beta=0.0, kappa=1.0, sigma=0.1)
POOL = st.Pool.repeat(cases.loan(curve=CURVE, maturity=2, coupon=0.06, sector="steel", rating="B"), 8)
RATES = st.HullWhite(0.03, 0.1, 0.01)
NOTES = [st.Tranche("senior", share=0.8, coupon=0.03), st.Tranche("junior", share=0.2)]
CASH = st.Deal("cash", POOL, NOTES, frequency=1, waterfall=st.Priority.sequential())
DEALS = {
    "Synthetic": st.Deal.synthetic("synthetic", POOL, points=[0.1], frequency=1),
    "Write-down": st.Deal("notes", POOL, NOTES, frequency=1),
    "Priority": CASH,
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


SIMULATED = {}


def simulated(deal, model):
    """Many verbs read a simulation, and they share one. Its deal and model outlive it, so their ids stay theirs."""
    if (key := (id(deal), id(model))) not in SIMULATED:
        SIMULATED[key] = st.simulate(deal, model, **RUN)
    return SIMULATED[key]


def priced(method):
    def verb(deal, model):
        sampled = RUN if method == "simulation" else {"tolerance": 0.01}
        return st.price(deal, model, discount=0.03, method=method, **sampled)["spread"]

    return verb


def at_horizon(deal, model, **terms):
    return st.horizon_risk(deal, model, rates=RATES, horizon=0.5, scenarios=10, seed=1, **terms)


def migrated(deal, model):
    terms = {"transitions": st.TransitionMatrix({"B": {"B": 0.95, "D": 0.05}}), "spreads": {"B": 0.04}}
    return st.horizon_risk(deal.pool, model, rates=0.03, horizon=1, **terms, **RUN).summary()


def fitted(method):
    def verb(deal, model):
        terms = {"scenarios": 100} if method == "simulation" else {"tolerance": 0.01}
        quotes = [st.Quote(deal.tranches[0].name, spread=0.01)]
        parameters = {PARAMETERS.get(type(model), "correlation"): (0.2, 0.4)}
        return st.fit_copula(
            model, deal, quotes, parameters=parameters, discount=0.03, method=method, **terms
        ).residuals

    return verb


def stressed(**terms):
    return lambda deal, model: st.stress(deal, model, cases={"case": st.Stress(**terms)}, **RUN)


def aimed(deal, model):
    lender = deal.pool.holdings[0].deal if deal.pool.holdings else deal
    return stressed(hazard_multiplier=2, sector="steel", rating="B", pool=lender.name)(deal, model)


def reported(result):
    def verb(deal, model):
        st.write_report(result(deal, model), "report.html")
        page = Path("report.html").read_text(encoding="utf-8")
        assert deal.name in page
        assert not re.search(r">[^<]*\b(nan|inf)\b", page)
        return len(page)

    return verb


def saved(deal, model):
    types = [cases.TwoMethodClayton, Herd]
    st.write_deal_file(st.DealFile([deal], model, **RUN), "deal.toml", types=types)
    return st.read_deal_file("deal.toml", types=types).simulate().loss_rates - simulated(deal, model).loss_rates


VERBS = {
    "`simulate`": lambda deal, model: simulated(deal, model).summary(),
    "… with `RiskPremium`": lambda deal, model: st.simulate(
        deal, model, measure=st.RiskPremium(intensity=0.01), **RUN
    ).summary(),
    "… with `FactorShift`": lambda deal, model: st.simulate(deal, model, measure=st.FactorShift(-1), **RUN).summary(),
    "`price`, exact": priced("exact"),
    "`price`, large pool": priced("large_pool"),
    "`price`, simulation": priced("simulation"),
    "`fit_copula`, exact": fitted("exact"),
    "`fit_copula`, simulation": fitted("simulation"),
    "`name_sensitivities`": lambda deal, model: st.name_sensitivities(deal, model, discount=0.03, tolerance=0.01),
    "`price_basket`": lambda deal, model: st.price_basket(deal.pool, model, discount=0.03, tolerance=0.01)["spread"],
    "`loss_distribution`": lambda deal, model: st.loss_distribution(deal.pool, model, tolerance=0.01),
    "`horizon_risk`": lambda deal, model: at_horizon(deal, model).summary(),
    "… exact": lambda deal, model: at_horizon(deal, model, method="exact").summary(),
    "… of its pool, with `transitions`": migrated,
    "`stress`": stressed(hazard_multiplier=2),
    "… aimed at some loans": aimed,
    "… of `correlation`": stressed(correlation=0.25),
    "… of `prepayment`": stressed(prepayment=st.Prepayment.cpr(0.2)),
    "… with `rate_shift`": stressed(rate_shift=0.01),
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
    "`write_report`": reported(simulated),
    "… of a horizon risk": reported(at_horizon),
}
# These take long, so they try only enough of the pairs that should work to meet each model and each kind of deal.
SLOW = ("`fit_copula`, exact", "`fit_copula`, simulation", "`write_report`", "… of a horizon risk")


def named(cell, kinds):
    """The kinds that a cell means: "all", "all but" some, or some."""
    listed = re.sub(r"^all( but )?|[¹²³]", "", cell).replace("copulas", ", ".join(COPULAS))
    names = {{kind.lower(): kind for kind in kinds}[name] for name in listed.split(", ") if name}
    return kinds.keys() - names if cell.startswith("all") else names


def documented():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    (table,) = re.findall(r"^\| Verb \|.*?\n\n", page, re.M | re.S)
    rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.strip().splitlines()[2:])
    return {verb: named(models, MODELS) | named(deals, DEALS) for verb, models, deals in rows}


def works(verb, deal, model):
    try:
        with warnings.catch_warnings(action="ignore", category=st.StructraWarning):
            answer = VERBS[verb](deal, model)
    except st.StructraError:
        return False
    assert np.isfinite(np.asarray(answer, dtype=float)).all(), (verb, deal, model)
    return True


def covering(pairs):
    """A few of these pairs of a model and a kind of deal, among which each of either appears."""
    met, chosen = set(), []
    for unmet in (2, 1):
        for model, kind in pairs:
            if len({type(model), kind} - met) == unmet:
                met |= {type(model), kind}
                chosen.append((model, kind))
    return chosen


def test_the_table_and_this_file_cover_every_built_in_model():
    assert list(documented()) == list(VERBS)
    exported = [getattr(st, name) for name in st.__all__]
    built_in = {kind for kind in exported if attrs.has(kind) and issubclass(kind, st.DefaultModel)}
    assert built_in < {type(model) for models in MODELS.values() for model in models}


@pytest.mark.parametrize("verb", VERBS)
def test_each_combination(verb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    allowed = documented()[verb]
    working, refused = [], []
    for (family, models), (kind, deal) in itertools.product(MODELS.items(), DEALS.items()):
        for model in models:
            cannot_buy = deal.buying and not isinstance(model, st.CopulaModel | st.CreditCycle)
            (working if {family, kind} <= allowed and not cannot_buy else refused).append((model, kind))
    if verb in SLOW:
        working = covering(working)
    for model, kind in working:
        assert works(verb, DEALS[kind], model), (model, kind)
    for model, kind in refused:
        assert not works(verb, DEALS[kind], model), (model, kind)
