"""Horizon risk: Muromachi's examples against plain ways to value them, and other deals against `simulate`."""

import functools
import itertools
import time
import warnings

import attrs
import numpy as np

import structra as st
from tests.benchmarks.harness import best_seconds, peak_gigabytes, row
from tests.risk.horizon.horizon_cases import ANNUAL, BONDS, CDO, MODEL, POINTS, PREMIUM, RATES
from tests.risk.horizon.same_scenarios import both_methods

CDO_SCENARIOS, BOND_SCENARIOS = 500_000, 1_000_000
PRICED = 200
CALM_RATES = st.HullWhite(0.03, 0.1, 0.001)


def cdo_risk(model=MODEL, scenarios=CDO_SCENARIOS, **terms):
    return st.horizon_risk(
        CDO, model, measure=PREMIUM, rates=RATES, horizon=1, running={"0-3": 0.05}, scenarios=scenarios, seed=1, **terms
    )


def bond_risk(**terms):
    risk = st.horizon_risk(
        BONDS, MODEL, measure=PREMIUM, rates=CALM_RATES, horizon=1, scenarios=BOND_SCENARIOS, seed=1, **terms
    )
    return risk.values["pool"].to_numpy()


def surviving_deals(count):
    """A deal of each scenario's survivors, with their forward curves. Building them is left out of the timing."""
    rng, dates, deals = np.random.default_rng(1), np.arange(4, 21) / 4, []
    ratings = CDO.pool.to_frame()["rating"]
    for multiplier in MODEL.sample_factors(rng, count)[:, 0]:
        loans = {}
        for rating, curve in PREMIUM.curves.items():
            reached = multiplier * curve.default_probability(dates)
            forward = dict(zip(dates[1:] - 1, (reached[1:] - reached[0]) / (1 - reached[0]), strict=True))
            loans[rating] = st.Loan(balance=10, maturity=4, curve=st.CreditCurve.from_cumulative(forward), recovery=0.4)
        alive = [loans[rating] for rating in ratings if rng.random() >= multiplier * ANNUAL[rating]]
        points = (1250 * np.array(POINTS[:-1]) - 6 * (125 - len(alive))) / (10 * len(alive))
        deals.append(st.Deal.synthetic("left", st.Pool(alive), points=[*points[points > 0], 1]))
    return deals


def draw_every_bond():
    rng, values = np.random.default_rng(1), []
    spreads, counts = np.array([0.002, 0.005, 0.01, 0.02]), np.array([400, 300, 200, 100])
    multipliers = np.array(MODEL.multipliers)[:, None]
    first, last = (multipliers * -np.expm1(-spreads * years) / 0.6 for years in (1, 5))
    real, worth = multipliers * np.repeat(spreads, counts), 6 * (1 - last) / (1 - first)
    for state in rng.choice(4, (BOND_SCENARIOS // 100, 100), p=MODEL.probabilities):
        alive = rng.random((100, 1_000)) >= real[state]
        survivors = np.add.reduceat(alive, counts.cumsum() - counts, axis=1, dtype=np.int16)
        values.append(4_000 + (survivors * worth[state]).sum(axis=1))
    rate = CALM_RATES.sample_states(rng, [0, 1], BOND_SCENARIOS)[1]
    return np.concatenate(values) * CALM_RATES.bond_price(1, 5, rate)


def main():
    deals, independent = surviving_deals(PRICED), st.ImpliedCopula([1], [1])
    each = best_seconds(lambda: [st.price(deal, independent, discount=0.03) for deal in deals], 2) / PRICED
    ours = best_seconds(lambda: cdo_risk(workers=1), 2)
    detail = f"{ours:.2f} s; price takes {1e3 * each:.2f} ms a scenario, timed on {PRICED}"
    row(
        "CDO, 500,000 scenarios, one thread, against price for each",
        f"{each * CDO_SCENARIOS / ours:.0f}x",
        "20x",
        detail,
    )
    memory = peak_gigabytes("from tests.benchmarks.bench_horizon import cdo_risk; cdo_risk().summary()")
    row("CDO, 500,000 scenarios, peak memory", f"{memory:.2f} GB", "under 2 GB")

    script, ours = draw_every_bond(), bond_risk()
    assert abs(script.mean() - ours.mean()) < 4 * np.hypot(script.std(), ours.std()) / BOND_SCENARIOS**0.5
    baseline = best_seconds(draw_every_bond, 1)
    for label, workers in (("one thread", 1), ("all cores", None)):
        ours = best_seconds(lambda workers=workers: bond_risk(workers=workers))
        work = f"Bonds, a million scenarios, {label}, against drawing each bond"
        row(work, f"{baseline / ours:.1f}x", "10x", f"{ours:.2f} s against {baseline:.1f} s")

    seconds = best_seconds(lambda: cdo_risk(st.GaussianCopula(0.15), 20_000, workers=1), 1)
    row("CDO, Gaussian copula, 20,000 scenarios, one thread", f"{seconds:.2f} s")
    volatility = {rating: rate / 4 for rating, rate in ANNUAL.items()}
    intensities = st.HullWhiteIntensities(mean_reversion=0.1, volatility=volatility, correlation=0.5)
    seconds = best_seconds(lambda: cdo_risk(MODEL, 2_000, intensities=intensities, workers=1), 1)
    row("CDO, random intensities, 2,000 scenarios, one thread", f"{seconds:.2f} s")
    under_a_cycle()
    by_simulation()
    against_exact_values()


def under_a_cycle():
    cycle = st.CreditCycle(st.GaussianCopula(0.2), persistence=0.7)
    name = st.Loan(balance=10, maturity=5, curve=st.CreditCurve.from_hazard(0.005), recovery=0.4)
    unlike = [
        attrs.evolve(name, balance=balance, curve=st.CreditCurve.from_hazard(hazard))
        for balance, hazard in zip(
            np.random.default_rng(1).uniform(5, 15, 125), np.geomspace(0.001, 0.03, 125), strict=True
        )
    ]
    cases = {
        "125 like names": ([name] * 125, cycle),
        "125 unlike names": (unlike, cycle),
        "125 like names, Student t": ([name] * 125, attrs.evolve(cycle, copula=st.StudentTCopula(0.2, 4))),
    }
    terms = {"rates": RATES, "horizon": 0.5, "scenarios": 100_000, "seed": 1, "workers": 1}
    for label, (loans, model) in cases.items():
        deal = st.Deal.synthetic("index", st.Pool(loans), points=[0.03, 0.06, 0.09])
        seconds = best_seconds(lambda deal=deal, model=model: st.horizon_risk(deal, model, **terms), 1)
        row(f"Credit cycle, {label}, 100,000 scenarios, one thread", f"{seconds:.1f} s")


def cash_and_nested():
    """By label, a deal and its model."""
    loan = st.Loan(balance=1, maturity=5, coupon=0.07, curve=st.CreditCurve.from_hazard(0.03), recovery=0.5)
    notes = [
        st.Tranche("A", share=0.8, coupon=0.04),
        st.Tranche("B", share=0.1, coupon=0.06),
        st.Tranche("C", share=0.1),
    ]
    rmbs = [st.Deal(f"rmbs{number}", st.Pool.repeat(loan, 1_000), notes) for number in range(10)]
    managed = st.Priority.clo(oc=[1.2, 1.08], reinvest=st.steps.Reinvest(loan, until=2))
    unlike = [attrs.evolve(loan, curve=st.CreditCurve.from_hazard(rate)) for rate in np.geomspace(0.002, 0.1, 2_000)]
    copula = st.GaussianCopula(0.15)
    return {
        "a CDO of ten RMBS": (st.Deal("cdo", st.Pool([deal["B"] for deal in rmbs]), notes), copula),
        "a managed CLO in a cycle": (
            st.Deal("clo", st.Pool.repeat(loan, 200), notes, waterfall=managed),
            st.CreditCycle(copula, 0.7),
        ),
        "2,000 unlike loans": (st.Deal("abs", st.Pool(unlike), notes, waterfall=st.Priority.sequential()), copula),
    }


def simulated_risk(deal, model, scenarios):
    with warnings.catch_warnings(action="ignore", category=st.StructraWarning):
        return st.horizon_risk(deal, model, rates=RATES, horizon=1, scenarios=scenarios, seed=1, workers=1)


def by_simulation():
    for label, (deal, model) in cash_and_nested().items():
        plain = functools.partial(st.simulate, deal, model, scenarios=20_000, seed=1, workers=1)
        baseline = best_seconds(plain, 2, time.process_time)
        ours = best_seconds(functools.partial(simulated_risk, deal, model, 20_000), 1, time.process_time)
        work = f"By simulation, {label}, 20,000 scenarios, as a multiple of simulate"
        row(work, f"{ours / baseline:.0f}x", detail=f"{ours:.1f} s against {baseline:.2f} s")
    code = (
        "from tests.benchmarks.bench_horizon import *; simulated_risk(*cash_and_nested()['a CDO of ten RMBS'], 100_000)"
    )
    row(
        "By simulation, a CDO of ten RMBS, 100,000 scenarios, peak memory",
        f"{peak_gigabytes(code):.2f} GB",
        "under 2 GB",
    )


def against_exact_values():
    """Four tranches in 11 settings on 4 seeds, half with a premium. Both methods value the same 20,000 scenarios."""
    gaussian, cycle = st.GaussianCopula, st.CreditCycle(st.GaussianCopula(0.2), 0.7)
    settings = [(gaussian(0.05), 1), (gaussian(0.2), 1), (gaussian(0.2), 3), (gaussian(0.6), 0.25), (MODEL, 1)]
    settings += [(st.StudentTCopula(0.2, 4), 1), (st.CreditCycle(st.ClaytonCopula(0.2)), 0.5)]
    settings += [(cycle, horizon) for horizon in (1, 0.5, 1 / 12, 1 / 365)]
    gaps, covered = [], []
    for seed, ((model, horizon), premium) in enumerate(itertools.product(settings, (0, 0.004, 0, 0.004))):
        with warnings.catch_warnings(action="ignore", category=st.StructraWarning):
            risk, exact = both_methods(model, horizon, st.RiskPremium(intensity=premium), scenarios=20_000, seed=seed)
        ours, right = (each.summary()[["var", "es", "std"]].to_numpy()[:4] for each in (risk, exact))
        stated = np.array([risk._check.errors(*each, 0.99)[1:] for each in enumerate(risk.values.to_numpy().T[:4])])
        misses = ((risk.values - exact.values) ** 2).mean().to_numpy()[:4] ** 0.5
        gaps.append(np.column_stack([abs(ours / right - 1), misses / right[:, 2]]))
        covered.append(np.column_stack([abs(ours - right)[:, :2] / stated, misses / risk.value_errors[:4]]))
    for name, gap in zip(("VaR", "ES", "std", "one value, over std"), np.vstack(gaps).T, strict=True):
        row(
            f"Gap to the exact {name}, median",
            f"{np.median(gap):.2%}",
            detail=f"9 in 10 within {np.quantile(gap, 0.9):.1%}",
        )
    for name, ratio in zip(("VaR", "ES", "one value"), np.vstack(covered).T, strict=True):
        work = f"Gaps in {name} within the valuation's stated error"
        row(work, f"{np.mean(ratio < 1):.0%}", detail=f"the largest is {ratio.max():.1f} times it")


if __name__ == "__main__":
    main()
