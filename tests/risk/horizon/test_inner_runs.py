"""How a simulated horizon risk is chosen, repeated, questioned and refused."""

import math
import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from attrs import evolve

import structra as st
from structra.risk.horizon.inner import valuation
from structra.risk.horizon.inner.drivers import Drivers
from tests.real_terms import DATES
from tests.risk.horizon.horizon_cases import RATES
from tests.risk.horizon.same_scenarios import both_methods
from tests.risk.horizon.test_inner_values import COPULA, CYCLE, LOAN, assert_martingale, cash, run
from tests.test_combinations import DEALS, Herd

pytestmark = pytest.mark.filterwarnings("ignore:.*may be off by:structra.errors.StructraWarning")


class Pickling(Executor):
    """Does to a task what another process would, without the time that one takes to start."""

    def submit(self, *task):
        (function, *arguments), future = pickle.loads(pickle.dumps(task)), Future()
        future.set_result(function(*arguments))
        return future


def test_a_seed_gives_one_result_for_any_workers():
    terms = {"horizon": 0.5, "scenarios": 8_000, "inner_scenarios": 2, "method": None}
    alone = run(cash(), CYCLE, **terms)
    for other in (run(cash(), CYCLE, **terms, workers=3), run(cash(), CYCLE, **terms, executor=Pickling())):
        assert other.values.equals(alone.values)
        assert other.summary().equals(alone.summary())
    assert alone.method == "simulation"


def test_inner_scenarios_that_do_not_fit_in_memory_are_run_in_parts(monkeypatch):
    monkeypatch.setattr(valuation, "_sizes", lambda *_: (200, 600))
    assert_martingale(run(cash(), scenarios=40, inner_scenarios=50))


def test_a_regression_that_misses_the_state_is_caught_and_more_inner_scenarios_mend_it(monkeypatch):
    usual = Drivers.of_deals
    monkeypatch.setattr(Drivers, "of_deals", lambda *given: {deal: 0 * own for deal, own in usual(*given).items()})
    with pytest.warns(st.StructraWarning, match="may be off by"):
        few = both_methods(COPULA, 1, scenarios=1_500, inner_scenarios=2, seed=1, workers=1)
    gaps = []
    for risk, exact in (few, both_methods(COPULA, 1, scenarios=1_500, inner_scenarios=64, seed=1, workers=1)):
        gaps.append((((risk.values - exact.values) ** 2).mean() ** 0.5)[:2])
        np.testing.assert_allclose(risk.value_errors[:2], gaps[-1], rtol=0.35)
    assert (gaps[1] < gaps[0] / 3).all()


@pytest.mark.filterwarnings("error::structra.errors.StructraWarning")
def test_a_close_valuation_draws_no_warning():
    risk = run(cash(loans=500)["C"], scenarios=8_000)
    assert 0 < risk.value_errors.item() < 0.1 * risk.values.std().item()


@pytest.mark.parametrize("model", [COPULA, CYCLE])
@pytest.mark.parametrize("scenarios", [1, 50])
def test_at_maturity_nothing_is_left_to_estimate(model, scenarios):
    risk = run(cash(), model, horizon=4, scenarios=scenarios)
    riskless = run(cash(loan=evolve(LOAN, curve=st.CreditCurve.from_hazard(0))), horizon=4, scenarios=1)
    np.testing.assert_allclose(risk.values + risk.default_losses, np.tile(riskless.values, (scenarios, 1)))
    assert risk.value_errors.max() < 1e-12


def test_a_strip_is_held_by_its_notional():
    strip = DEALS["Strips"]["X"]
    risk = run({"one": strip, "short": st.Position(strip * 0.5, size=-2)}, scenarios=200)
    np.testing.assert_allclose(risk.positions["notional"][:2], [strip.deal.faces["X"], -strip.deal.faces["X"]])
    assert risk.values["book"].abs().max() < 1e-9 < risk.values["one"].min()


def test_prefunded_loans_have_had_less_time_to_default():
    loans = st.Pool([evolve(LOAN, borrowers=math.inf)], cutoff="2027-01-01")
    late = evolve(loans, cutoff="2027-06-01", prefunding_rate=0.0)
    deal = evolve(
        cash(),
        pool=st.Pool([evolve(loans, assets=[evolve(LOAN, curve=st.CreditCurve.from_hazard(0))]), late]),
        payment_dates=DATES,
        frequency=12,
    )
    assert not run(deal, horizon=0.1, scenarios=50).default_losses.to_numpy().any()
    assert run(deal, horizon=0.9, scenarios=50).default_losses.sum(axis=1).min() > 0


NOISE = st.HullWhiteIntensities(mean_reversion=0.1, volatility=0.001, correlation=0)
REFUSALS = {
    "cannot say what is known at a horizon": lambda: run(cash(), Herd()),
    'method is "regression"': lambda: run(cash(), method="regression"),
    "inner_scenarios is 1": lambda: run(cash(), inner_scenarios=1),
    "Leave out intensities, or method": lambda: run(DEALS["Synthetic"], intensities=NOISE),
    'Or leave out intensities, and use method="simulation"': lambda: run(cash(), intensities=NOISE, method=None),
    "a Pool recovers at each default": lambda: run({"a": cash()["A"], "b": st.Pool([LOAN])}, method=None),
    "give them and rates one HullWhite": lambda: run(DEALS["Refinancing"]),
    "no principal to protect": lambda: run(DEALS["Strips"], running=0.01),
    '"pool" is a Pool, .* build that Deal yourself': lambda: run(DEALS["Dated"].pool),
    "past the maturity": lambda: run(cash(), horizon=5),
    "borrowers=inf, whose": lambda: run(cash(loan=evolve(LOAN, borrowers=math.inf)), CYCLE, horizon=0.5),
    "would give that step away. Give a recovery": lambda: run(
        cash(loan=evolve(LOAN, recovery=st.StateRecovery(0.6))), CYCLE, horizon=0.5
    ),
}


@pytest.mark.parametrize(("message", "call"), REFUSALS.items(), ids=REFUSALS)
def test_what_cannot_be_valued_rightly_is_refused(message, call):
    with pytest.raises(st.StructraError, match=message):
        call()


def test_doubtful_terms_warn():
    with pytest.warns(st.StructraWarning, match="index stands still"):
        run(cash(loan=evolve(LOAN, coupon=st.Floating(st.FlatIndex(0.03), 0.04))), rates=RATES, scenarios=10)
    with pytest.warns(st.StructraWarning, match="inner_scenarios has no effect"):
        run(DEALS["Synthetic"], method=None, inner_scenarios=4, scenarios=10)
    dates = st.PaymentDates(closing="2029-01-15", first_payment="2030-01-15")
    with pytest.warns(st.StructraWarning, match="each counts the horizon from its own start"):
        run({"a": DEALS["Dated"]["senior"], "b": evolve(cash(), payment_dates=dates)["A"]}, scenarios=10)
