"""`method="simulation"` against the exact method, a plain nested simulation, and identities."""

import math

import numpy as np
import pytest
from attrs import evolve
from scipy import stats

import structra as st
from structra.risk.horizon.inner import valuation
from tests import cases
from tests.risk.horizon.horizon_cases import RATES
from tests.risk.horizon.plain_nested import GivenThePast, nested_values
from tests.risk.horizon.same_scenarios import both_methods
from tests.test_combinations import DEALS

pytestmark = pytest.mark.filterwarnings("ignore:.*may be off by:structra.errors.StructraWarning")

COPULA, PREMIUM = st.GaussianCopula(0.2), st.RiskPremium(intensity=0.01)
CYCLE = st.CreditCycle(COPULA, 0.7)
LOAN = st.Loan(balance=1, maturity=4, coupon=0.07, curve=st.CreditCurve.from_hazard(0.03), recovery=0.4)
NOTES = [st.Tranche("A", share=0.8, coupon=0.04), st.Tranche("B", share=0.1, coupon=0.06), st.Tranche("C", share=0.1)]
WHOLE = [st.Tranche("all", share=1)]


def cash(name="cash", loans=30, loan=LOAN, waterfall=st.Priority.clo(oc=[1.2, 1.08]), **terms):  # noqa: B008
    return st.Deal(name, st.Pool.repeat(loan, loans, **terms), NOTES, frequency=1, waterfall=waterfall)


def run(subject, model=COPULA, **terms):
    usual = {"rates": 0.03, "horizon": 1, "scenarios": 4_000, "seed": 1, "method": "simulation", "workers": 1}
    return st.horizon_risk(subject, model, **usual | terms)


def assert_martingale(risk):
    discounted, today = risk.values.mul(risk.discount_factors, axis=0), risk.positions
    errors = np.hypot(risk.summary()["mean_error"], today["value_today_error"])
    assert (abs(discounted.mean() - today["value_today"]) <= 4 * np.hypot(errors, discounted.sem()) + 1e-9).all()


@pytest.mark.parametrize(
    ("model", "horizon", "measure"),
    [
        (COPULA, 3, None),
        (st.GaussianCopula(0.6), 0.25, PREMIUM),
        (st.ImpliedCopula([0.5, 0.8, 2, 4], [0.08, 0.8, 0.08, 0.04]), 1, PREMIUM),
        (CYCLE, 1, None),
        (CYCLE, 0.5, PREMIUM),
    ],
)
def test_the_stated_errors_cover_the_gap_to_the_exact_values_of_the_same_scenarios(model, horizon, measure):
    risk, exact = both_methods(model, horizon, measure, scenarios=8_000, seed=1, workers=1)
    ours, right = risk.summary(), exact.summary()
    misses = ((risk.values - exact.values) ** 2).mean() ** 0.5
    assert (misses < 2 * risk.value_errors).all()
    assert (abs(ours["std"] - right["std"]) < 2 * risk.value_errors).all()
    # Both have the same sampling error, so what is left of the stated error must do.
    own = np.array([risk._check.errors(*each, 0.99) for each in enumerate(risk.values.to_numpy().T)])
    assert (abs(ours - right)[["mean", "var", "es"]] < 3 * own).all(axis=None)
    assert (misses < 0.1 * right["std"])[:3].all()


def test_premiums_rates_and_a_horizon_between_dates_agree_with_the_exact_method():
    deal = st.Deal.synthetic("index", st.Pool.repeat(evolve(LOAN, maturity=3), 20), points=[0.1, 0.2])
    terms = {
        "rates": RATES,
        "horizon": 0.6,
        "measure": evolve(PREMIUM, rate=-0.5),
        "running": 0.05,
        "scenarios": 10_000,
    }
    ours, exact = run(deal, **terms), run(deal, **terms | {"method": None})
    assert (ours.method, exact.method) == ("simulation", "exact")
    assert not exact.value_errors.any()
    for name in ("mean", "var", "es"):
        (one, error), (other, its) = (
            each.summary(0.95)[[name, f"{name}_error"]].T.to_numpy() for each in (ours, exact)
        )
        assert (abs(one - other) < 4 * np.hypot(error, its)).all()
    for one, other in ((ours.default_losses, exact.default_losses), (ours.discount_factors, exact.discount_factors)):
        assert np.all(abs(one.mean() - other.mean()) <= 4 * np.hypot(one.sem(), other.sem()))


@pytest.mark.parametrize(("nested", "is_cycle"), [(False, False), (True, False), (False, True)])
def test_cash_and_nested_deals_agree_with_a_plain_nested_simulation(nested, is_cycle):
    beneath = [cash(f"rmbs{number}", loans) for number, loans in enumerate([30, 200][: 1 + nested])]
    deal = beneath[0]
    if nested:
        notes = [st.Tranche("senior", share=0.6, coupon=0.04), st.Tranche("junior", share=0.4)]
        deal = st.Deal("cdo", st.Pool([each["B"] for each in beneath]), notes, frequency=1)
    book = {f"top {tranche.name}": deal[tranche.name] for tranche in deal.tranches[::-1]}
    book |= {each.node(note.name): each[note.name] for each in beneath for note in NOTES}
    risk = run(book, st.CreditCycle(COPULA) if is_cycle else COPULA, measure=PREMIUM, scenarios=8_000)

    # Each default of the first year takes the same from a deal's tranches together, which gives their count.
    cost = 0.6 + 0.07 * np.exp(-0.03 * np.arange(4)).sum() + math.exp(-0.09) - 1
    lost = [risk.default_losses[[each.node(note.name) for note in NOTES]].sum(axis=1) / cost for each in beneath]
    counts = np.rint(lost).astype(int)
    assert abs(counts[0].mean() + 30 * math.expm1(-0.03)) < 4 * stats.sem(counts[0])
    top = risk.values.iloc[:, : len(deal.tranches)]
    for scenario in top.sum(axis=1).argsort().to_numpy()[[8, 80, 400, 4_000]]:
        dead = [
            np.arange(len(each.pool.loans)) < count for each, count in zip(beneath, counts[:, scenario], strict=True)
        ]
        model = GivenThePast(0.2, risk.factors[0][scenario], np.concatenate(dead), is_cycle)
        values, errors = nested_values(deal, model, PREMIUM, 0.03)
        stated = [risk._check.errors(*each, 0.95)[2] for each in enumerate(top.to_numpy().T)]
        allowed = 4 * np.hypot(errors, np.maximum(stated, risk.value_errors[top.columns]))
        assert (abs(top.loc[scenario] - values) < allowed).all()
        assert (allowed < 0.15 * np.array(deal.balances[::-1])).all()


@pytest.mark.parametrize("deal", DEALS.values(), ids=DEALS)
def test_under_one_measure_every_kind_of_deal_is_a_martingale(deal):
    assert_martingale(run(deal, CYCLE, rates=RATES, horizon=0.6, scenarios=2_000, inner_scenarios=4))


@pytest.mark.parametrize(
    "model", [cases.TwoMethodClayton(0.3), st.CreditCycle(st.SectorCopula(0.1, within={"oil": 0.3}), 0.5, step=0.5)]
)
def test_so_is_a_book_of_unlike_loans_with_shared_obligors_and_random_recoveries(model):
    loans = [
        evolve(LOAN, curve=st.CreditCurve.from_hazard(0.01 + n / 3_000), maturity=1 + n / 100, obligor=n, sector="oil")
        for n in range(300)
    ]
    shorter = [evolve(loan, maturity=0.75 * loan.maturity, recovery=st.BetaRecovery(0.4, 0.2)) for loan in loans[::9]]
    line = evolve(LOAN, balance=20, borrowers=math.inf, recovery=st.StateRecovery(0.6), sector="oil")
    book = {"first": st.Pool(loans), "second": st.Pool([*shorter, line], recovery_lag=0.5)}
    assert_martingale(run(book, model, frequency=2, scenarios=2_000, inner_scenarios=2))


def test_tranches_add_up_to_their_pool_and_a_pass_through_is_its_tranche():
    loans = st.Pool([evolve(LOAN, obligor=number) for number in range(30)])
    deal = evolve(cash(), pool=loans)
    through = st.Deal("through", st.Pool([deal["B"]]), WHOLE, frequency=1, waterfall=st.Priority.sequential())
    book = {note.name: deal[note.name] for note in NOTES} | {"pool": loans, "through": through["all"]}
    risk = run(book, measure=PREMIUM, rates=RATES, frequency=1)
    for parts, whole in ((["A", "B", "C"], "pool"), (["B"], "through")):
        gap = risk.values[parts].sum(axis=1) - risk.values[whole]
        assert math.sqrt((gap**2).mean()) < risk.value_errors[[*parts, whole]].sum() < 0.2 * risk.values[whole].std()
        np.testing.assert_allclose(risk.default_losses[parts].sum(axis=1), risk.default_losses[whole], atol=1e-9)
        assert risk.positions["value_today"][parts].sum() == pytest.approx(risk.positions["value_today"][whole])


@pytest.mark.parametrize("kind", ["Priority", "Nested", "Dated", "Standard index"])
def test_protection_has_the_quote_that_price_gives(kind):
    deal, terms = DEALS[kind], {"scenarios": 500, "seed": 3, "measure": PREMIUM}
    book = {tranche.name: st.Position(deal[tranche.name], upfront=0) for tranche in deal.tranches[::-1]}
    prices = st.price(deal, COPULA, discount=0.03, method="simulation", **terms)
    np.testing.assert_allclose(run(book, horizon=0.5, **terms).positions["spread"][:-1], prices["spread"], rtol=1e-9)


def test_a_note_is_worth_its_mean_cash_today():
    deal, terms = cash(), {"scenarios": 500, "seed": 3, "measure": PREMIUM}
    flows = st.simulate(deal, COPULA, **terms).flows
    for node, value in run(deal, **terms).positions["value_today"].items():
        assert value == pytest.approx((flows[node].interest + flows[node].principal) @ np.exp(-0.03 * deal.dates[1:]))


def test_a_safe_floater_stays_at_par_and_a_fixed_coupon_moves_with_rates():
    safe = evolve(LOAN, curve=st.CreditCurve.from_hazard(0), maturity=3)
    rates = st.HullWhite(0.08, 0.1, 0.01)  # High enough that no coupon is floored at 0.
    book = {"floater": st.Pool([evolve(safe, coupon=st.Floating(rates))]), "zero": st.Pool([evolve(safe, coupon=0)])}
    risk = run(book, rates=rates, frequency=1, measure=st.RiskPremium(rate=-1), scenarios=8_000)
    assert ((risk.values["floater"] - math.exp(0.08)) ** 2).mean() ** 0.5 < 2 * risk.value_errors["floater"] < 2e-3
    exact = run(book["zero"], rates=rates, measure=st.RiskPremium(rate=-1), method="exact").summary().loc["pool"]
    ours = risk.summary().loc["zero"]
    for name in ("mean", "var"):
        assert abs(ours[name] - exact[name]) < 4 * math.hypot(ours[f"{name}_error"], exact[f"{name}_error"])


def test_a_riskless_fixed_note_is_its_zero_coupon_bonds_whatever_floats_beside_it():
    safe, horizon = evolve(LOAN, curve=st.CreditCurve.from_hazard(0)), 1 / 365
    fixed, floating = cash("fixed", 1, safe), cash("floating", 1, evolve(safe, coupon=st.Floating(RATES, 0.04)))
    through = st.Deal("through", st.Pool([floating["C"]]), WHOLE, frequency=1, waterfall=st.Priority.sequential())
    book = {"fixed": fixed["A"], "floating": floating["C"], "through": through["all"]}
    risk = run(book, rates=RATES, horizon=horizon, scenarios=500)
    dates, paid = np.arange(1.0, 5), 0.8 * np.array([0.04, 0.04, 0.04, 1.04])
    today = risk.positions["value_today"]
    assert today["fixed"] == pytest.approx(paid @ RATES.discount.factor(dates), rel=1e-12)
    assert risk.value_errors["fixed"] < 1e-12
    # A note that holds a floater is discounted along the paths, as the floater is.
    assert today["through"] == pytest.approx(today["floating"], rel=1e-12)


def test_a_tail_that_the_regression_cannot_see_counts_in_the_errors(monkeypatch):
    # In a day few scenarios have a default, and inner scenarios may be too few to show what it does to a senior note.
    monkeypatch.setattr(valuation, "smoothed", lambda means, *_: np.full(len(means), means.mean()))
    risk, exact = both_methods(st.GaussianCopula(0), 1 / 365, scenarios=6_000, seed=1, workers=1)
    ours, right = risk.summary(0.999), exact.summary(0.999)
    assert (right["es"] > 1)[:2].all()
    for name in ("var", "es"):
        assert (abs(ours[name] - right[name]) < 2 * ours[f"{name}_error"])[:2].all()


def test_a_granular_pass_through_is_worth_vasiceks_loss_given_the_factor():
    loans = st.Pool([evolve(LOAN, coupon=0, borrowers=math.inf)])
    risk = run(st.Deal("whole", loans, WHOLE, waterfall=st.Priority.sequential()), rates=0, horizon=0.6, scenarios=100)
    defaults = stats.norm.cdf((stats.norm.ppf(-math.expm1(-0.12)) - math.sqrt(0.2) * risk.factors[0]) / math.sqrt(0.8))
    np.testing.assert_allclose(risk.values["whole/all"], 1 - 0.6 * defaults)


def test_loans_that_are_bought_change_their_measure_at_the_horizon():
    def managed(bought):
        first = evolve(LOAN, maturity=1, curve=st.CreditCurve.from_hazard(0), rating="safe")
        step = st.steps.Reinvest(evolve(LOAN, maturity=3, curve=bought, rating="B"), until=1)
        return cash(loan=first, waterfall=st.Priority.clo(reinvest=step))

    measure = st.RiskPremium(curves={"safe": st.CreditCurve.from_hazard(0), "B": st.CreditCurve.from_hazard(0.09)})
    risk = run(managed(LOAN.curve), st.GaussianCopula(0), measure=measure, horizon=2, scenarios=50)
    spliced = st.CreditCurve.from_cumulative({1: -math.expm1(-0.03), 3: -math.expm1(-0.21)})
    flows = st.project(managed(spliced))
    for node, values in risk.values.items():
        cash_paid = flows[node].interest + flows[node].principal
        np.testing.assert_allclose(values, cash_paid @ np.exp(-0.03 * (np.arange(1, 5) - 2)), rtol=1e-9)


def test_a_haircut_on_low_ratings_is_a_martingale():
    matrix = st.TransitionMatrix({"B": {"B": 0.75, "Caa": 0.22, "D": 0.03}, "Caa": {"Caa": 0.8, "D": 0.2}})
    waterfall = st.Priority.clo(oc=[1.2, 1.08], haircut=st.steps.CaaHaircut(matrix, price=0.5))
    assert_martingale(run(cash(loan=evolve(LOAN, rating="B"), waterfall=waterfall), CYCLE, horizon=2, scenarios=2_000))


def test_a_cycles_hidden_factor_does_not_leak_into_the_value():
    risk = run(cash(), CYCLE, horizon=0.1, scenarios=8_000)
    hidden, signal = risk.factors[0], risk.factors[1]
    quiet = risk.default_losses.sum(axis=1) == 0
    unknown = (hidden - math.sqrt(0.1) * signal)[quiet]
    assert abs(np.corrcoef(risk.values["cash/C"][quiet], unknown)[0, 1]) < 4 / math.sqrt(quiet.sum()) + 0.03
    assert np.corrcoef(risk.values["cash/C"][quiet], signal[quiet])[0, 1] > 0.9
