"""Horizon risk under a credit cycle, against backward induction, nested simulation and `price`."""

import math
import pickle
from concurrent.futures import Executor, Future

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import special

import structra as st
from structra.risk.horizon.borrowers import Borrowers
from tests.risk.horizon import plain_cycle as plain

CYCLE = st.CreditCycle(st.GaussianCopula(0.2), persistence=0.7)
POINTS = np.array([0, 0.05, 0.15, 1])


def name(hazard=0.02, **terms):
    return st.Loan(
        **{"balance": 1, "maturity": 3, "curve": st.CreditCurve.from_hazard(hazard), "recovery": 0.4} | terms
    )


def synthetic(loans, frequency=2):
    return st.Deal.synthetic("d", st.Pool(loans), points=list(POINTS[1:-1]), frequency=frequency)


def sold(deal, spread=0.0):
    return {tranche.name: st.Position(deal[tranche.name], spread=spread, upfront=0) for tranche in deal.tranches[::-1]}


def run(subject, model=CYCLE, **terms):
    return st.horizon_risk(subject, model, **{"rates": 0.0, "horizon": 0.5, "scenarios": 500, "seed": 1} | terms)


INDEX = synthetic([name()] * 30)


class NoNormal(st.CopulaModel):
    """A user's copula of two methods, whose factor is bad when high."""

    def sample_factors(self, rng, size):
        return rng.random((size, 1))

    def conditional_probability(self, p, factors):
        return special.ndtr((special.ndtri(p) + math.sqrt(0.2) * special.ndtri(factors)) / math.sqrt(0.8))


@pytest.fixture
def survivors(monkeypatch):
    """The first chunk's borrowers and survivors, which a result does not keep."""
    seen, draw = [], Borrowers.draw_survivors

    def spy(names, *arguments):
        seen.append((names, draw(names, *arguments)))
        return seen[-1][1]

    monkeypatch.setattr(Borrowers, "draw_survivors", spy)
    return seen


@pytest.mark.parametrize(
    ("cycle", "horizon"),
    [(CYCLE, 1 / 365), (CYCLE, 1), (CYCLE, 1.3), (st.CreditCycle(NoNormal()), 0.3)],
)
def test_each_scenario_of_like_names_has_the_value_of_backward_induction(cycle, horizon, survivors):
    terms = {"measure": st.RiskPremium(intensity=0.01), "rates": 0.04, "settlement": "period_end", "workers": 1}
    risk = run(sold(INDEX, 0.03), cycle, horizon=horizon, scenarios=2_000, **terms)
    (names, alive), year, part, phi = survivors[0], math.floor(horizon), horizon % 1, cycle.persistence
    dead = dict(zip(names.dates[0], 30 - alive[:, 0], strict=True))
    last, noise = (risk.factors[0].to_numpy(), math.sqrt(1 - phi**2)) if year else (0, 1)
    signal = risk.factors.to_numpy()[:, -1]
    prior = plain.normal(phi * last + noise * math.sqrt(part) * signal, noise * math.sqrt(1 - part))
    for tranche, node in enumerate(risk.values.columns[:3]):
        lost = np.diff(np.minimum(0.6 * np.arange(31)[:, None], 30 * POINTS))[:, tranche]
        size, dates = 30 * np.diff(POINTS)[tranche], np.arange(1, 7) / 2
        worth = np.exp(0.04 * (horizon - dates))
        payoffs = {
            date: now * 0.015 * (size - lost) - (now - then) * lost
            for date, now, then in zip(dates, worth, [*worth[1:], 0], strict=True)
        }
        value, so_far = plain.backward_induction(payoffs, 0.03, horizon, 0.2, phi)
        recent = dead[horizon] - (dead[year] if year else 0)
        weights = prior * so_far ** recent[:, None] * (1 - so_far) ** (30 - dead[horizon][:, None])
        wanted = (weights * value.T[dead[horizon]]).sum(axis=1) / weights.sum(axis=1)
        wanted += sum(payoff[dead[date]] for date, payoff in payoffs.items() if date <= horizon)
        # The docs promise a hundredth of the standard deviation.
        assert (risk.values[node] - wanted).std() < 0.01 * wanted.std()

        if horizon > 0.5:  # Today's value is the same at every horizon.
            continue
        value, _ = plain.backward_induction(payoffs, 0.03, 0, 0.2, phi)
        today, terms = plain.normal(0, 1) @ value[:, 0] * math.exp(-0.04 * horizon), risk.positions.loc[node]
        assert abs(terms.value_today - today) < 4 * terms.value_today_error < 0.002 * size


@pytest.mark.parametrize(("count", "within"), [(20, 0.2), (6, 0.4)])
def test_unlike_names_have_the_values_of_a_nested_simulation(count, within, survivors):
    hazards, sectors = np.geomspace(0.005, 0.08, count), np.arange(count) % 2
    losses = np.random.default_rng(1).uniform(1, 6, count)
    loans = [
        name(hazard, balance=loss, sector="ab"[sector], recovery=0.0)
        for hazard, loss, sector in zip(hazards, losses, sectors, strict=True)
    ]
    copula = st.SectorCopula(0.2, {"a": within, "b": within}) if within > 0.2 else CYCLE.copula
    risk = run(sold(synthetic(loans, 1)), attrs.evolve(CYCLE, copula=copula), horizon=0.6, scenarios=200, workers=1)
    names, alive = survivors[0]
    dead = alive[-1, np.argsort(names.pricing.hazard_scale)] == 0
    terms = {"horizon": 0.6, "years": 3, "common": 0.2, "within": within, "persistence": 0.7, "size": 25_000}
    for scenario in np.argsort(risk.values["book"].to_numpy())[[2, 20, 140]]:
        state = dead[:, scenario], risk.factors.iloc[scenario, -1]
        wanted, error = plain.nested(hazards, sectors, losses, *state, POINTS * losses.sum(), **terms)
        own = np.sqrt((risk._check.misses[:3] ** 2).mean(axis=1))
        assert (np.abs(risk.values.to_numpy()[scenario, :3] + wanted) < 4 * np.hypot(error, own)).all()
        assert (own < 0.1 * risk.values.std().to_numpy()[:3]).all()


@pytest.mark.parametrize(
    ("cycle", "horizon"),
    [
        (attrs.evolve(CYCLE, step=0.4, persistence=1), 1.1),
        (st.CreditCycle(st.StudentTCopula(0.2, 5), 0.5), 1.25),
        (st.CreditCycle(st.ClaytonCopula(0.3)), 0.7),
        (st.CreditCycle(st.ImpliedCopula([0.5, 0.8, 2, 4], [0.08, 0.80, 0.08, 0.04]), step=2), 0.5),
    ],
    ids=lambda value: type(getattr(value, "copula", value)).__name__,
)
def test_values_are_a_martingale_from_the_simulated_price(cycle, horizon):
    loans = [*[name()] * 8, name(0.05, borrowers=130, balance=6), name(recovery=st.BetaRecovery(0.4, 0.2), obligor="x")]
    bonds = [
        name(coupon=0.05, obligor="x"),
        name(0.1, borrowers=40, balance=4, coupon=0.07, amortization="level", maturity=2.3),
        name(maturity=0.4, balloon_default=0.2),
    ]
    deal, rates = synthetic(loans, 1), st.HullWhite(0.03, 0.1, 0.01)
    risk = run(sold(deal) | {"bonds": st.Pool(bonds)}, cycle, rates=rates, horizon=horizon, scenarios=6_000)
    discounted, today = risk.values.mul(risk.discount_factors, axis=0), risk.positions
    assert (
        (discounted.mean() - today.value_today).abs() < 4 * np.hypot(discounted.sem(), today.value_today_error)
    ).all()

    price = st.price(deal, cycle, discount=0.03, running=0.0, method="simulation", scenarios=30_000, seed=2)
    for node, row in today.iloc[:3].iterrows():
        upfront, error = price.loc[f"d/{node}", ["upfront", "upfront_error"]] * row.notional
        assert abs(row.value_today + upfront) < 4 * math.hypot(error, row.value_today_error)
    # Every curve holds, so bonds are worth today what they are under any copula.
    alone = run(st.Pool(bonds), st.GaussianCopula(0), rates=rates, scenarios=2).positions.value_today["pool"]
    assert today.value_today["bonds"] == pytest.approx(alone, rel=2e-5)


def test_risk_shrinks_with_the_horizon_even_inside_one_step():
    def var(model, horizon):
        return run(INDEX["5-15"], model, horizon=horizon, scenarios=4_000).summary()["var"].item()

    day, month, year = (var(CYCLE, horizon) for horizon in (1 / 365, 1 / 12, 1))
    assert 5 * day < month < 0.7 * year and var(CYCLE.copula, 1 / 365) > 0.7 * year


def test_a_huge_line_gives_its_step_away_by_its_defaults():
    line = st.Pool([name(borrowers=10**9, maturity=1, recovery=0.0)])
    risk = run(line, horizon=0.1)
    wanted = 1 - plain.chance(special.ndtri(-math.expm1(-0.02)), risk.factors[0], 0.2)
    assert (risk.values["pool"] - wanted).std() < 0.01 * wanted.std()


def test_the_errors_hold_the_revaluations_and_a_large_one_draws_a_warning():
    sectors = st.SectorCopula(0.1, dict.fromkeys("abc", 0.6))
    lines = {sector: st.Pool([name(borrowers=10**6, sector=sector, maturity=1)]) for sector in "abc"}
    with pytest.warns(st.StructraWarning, match='two valuations of "a" differ'):
        risk = run(lines, st.CreditCycle(sectors), horizon=0.02, scenarios=1_000)
    errors = ["mean_error", "var_error", "es_error"]
    assert (risk.summary()[errors] > attrs.evolve(risk, check=None).summary()[errors]).all(axis=None)


def test_where_nothing_is_left_to_chance():
    ended = run(sold(INDEX), horizon=3)
    np.testing.assert_allclose(ended.values, -ended.default_losses, atol=1e-12)
    assert ended.factors.shape[1] == 3 and ended.default_losses["book"].std() > 0
    for loan, lost in ((name(0.0), 0), (name(recovery=1.0), 0), (name(500.0), 6)):
        np.testing.assert_allclose(run(sold(synthetic([loan] * 10)), horizon=1e-4).values["book"], -lost, atol=1e-9)


def test_any_executor_gives_the_same_result():
    class Pickling(Executor):
        def submit(self, *call):
            future, (function, *arguments) = Future(), pickle.loads(pickle.dumps(call))
            future.set_result(function(*arguments))
            return future

    deal = synthetic([name(0.01 + n / 500) for n in range(4)], 1)
    with Pickling() as executor:
        here, there = (run(deal, scenarios=17_000, **how) for how in ({"workers": 1}, {"executor": executor}))
    pd.testing.assert_frame_equal(here.values, there.values, check_exact=True)
    pd.testing.assert_frame_equal(here.summary(), there.summary(), check_exact=True)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"model": attrs.evolve(CYCLE, path=[-2])}, r"path=\[-2.0\].*foresee"),
        (
            {"intensities": st.HullWhiteIntensities(mean_reversion=0.1, volatility=0.001, correlation=0)},
            "Leave intensities out",
        ),
        ({"spreads": {"A": 0.01}}, "Leave spreads out"),
        ({"subject": st.Pool([name(recovery=st.StateRecovery(0.6))])}, "follows the step of each default"),
        ({"model": attrs.evolve(CYCLE, step=0.001)}, "limit of 1,200 steps"),
        (
            {
                "subject": st.Pool([name(0.01 + n / 1e5, maturity=30, coupon=0.05) for n in range(600)]),
                "model": st.CreditCycle(st.StudentTCopula(0.2, 5)),
            },
            "72,000 dates of unlike borrowers",
        ),
        ({"model": 0.3}, "or a CreditCycle"),
    ],
)
def test_what_cannot_work_is_refused(terms, message):
    with pytest.raises(st.StructraError, match=message):
        run(**{"subject": INDEX} | terms)
