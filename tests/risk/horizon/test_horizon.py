import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np
import pytest
from scipy import stats

import structra as st
from tests.risk.horizon.horizon_cases import BONDS, CDO, MODEL, PREMIUM, RATES, rated_pool

NAME = st.Loan(balance=10, maturity=3, curve=st.CreditCurve.from_hazard(0.06), recovery=0.4, rating="B")
WILD_RATES = st.HullWhite(st.DiscountCurve.from_zero_rates({1: 0.02, 5: 0.06}), 0.05, 0.03)


@attrs.frozen
class TwoMethodClayton(st.CopulaModel):
    def sample_factors(self, rng, size):
        return rng.gamma(2, size=(size, 1))

    def conditional_probability(self, p, factors):
        return np.exp(factors * (1 - p**-0.5))


def synthetic(loans, name="deal", **terms):
    return st.Deal.synthetic(name, st.Pool(loans), points=[0.05, 0.12, 0.3], **{"frequency": 2} | terms)


def run(subject, model=MODEL, **terms):
    return st.horizon_risk(subject, model, **{"rates": RATES, "horizon": 1, "scenarios": 200, "seed": 1} | terms)


def assert_martingale(risk):
    discounted = risk.values.mul(risk.discount_factors, axis=0)
    error = np.hypot(discounted.sem(), risk.positions["value_today_error"])
    assert ((discounted.mean() - risk.positions["value_today"]).abs() <= 4 * error + 1e-9).all()


def test_bond_figures():
    risk = run(BONDS, measure=PREMIUM, rates=st.HullWhite(0.03, 0.1, 0.001), scenarios=1_000_000)
    for level, var, es in [(0.95, 289.3, 680.7), (0.99, 795.2, 814.0), (0.999, 835.8, 847.9)]:
        row = risk.summary(level).loc["pool"]
        for column, expected in {"mean": 8616.8, "var": var, "es": es}.items():
            assert row[column] == pytest.approx(expected, abs=4 * row[f"{column}_error"] + 0.05)
    kurtosis = stats.kurtosis(risk.values["pool"], fisher=False)
    assert row["std"] == pytest.approx(182.9, abs=2 * 182.9 * math.sqrt((kurtosis - 1) / 1e6) + 0.05)
    spreads = np.array([0.002, 0.005, 0.01, 0.02])
    assert row["value_today"] == pytest.approx(np.array([4000, 3000, 2000, 1000]) @ np.exp(-5 * (0.03 + spreads)))


def test_cdo_quotes_and_findings():
    risk = run(CDO, measure=PREMIUM, running={"0-3": 0.05}, scenarios=50_000)
    assert risk.positions["upfront"].tolist() == pytest.approx([0.4101791, 0, 0, 0, 0, 0], abs=1e-7)
    assert (1e4 * risk.positions["spread"]).tolist() == pytest.approx(
        [500, 180.4585, 63.3845, 13.1079, 0.11625, 0], abs=5e-5
    )
    table = risk.summary(0.99)
    assert table.loc[["cdo/3-6", "cdo/6-9"], "var"].min() > table.loc["cdo/0-3", "var"]
    assert table.loc["cdo/6-9", "es_price"] > 0.99 * table.loc["cdo/6-9", "es"]
    assert risk.summary(0.975).loc["cdo/6-9", "var"] > 5 * risk.summary(0.95).loc["cdo/6-9", "var"]


def test_each_scenario_equals_a_price_of_its_survivors():
    deal, model = synthetic([NAME] * 20), st.GaussianCopula(0.3)
    risk = run(deal, model, rates=0.0, running=0.02, measure=st.RiskPremium(intensity=0.02), settlement="period_end")
    edges, dates = np.array([0, 10, 24, 60, 200]), np.array([1, 1.5, 2, 2.5, 3])
    checked = 0
    for scenario in range(40):
        dead = round(risk.default_losses.iloc[scenario].sum() / 6)
        p = stats.norm.cdf((stats.norm.ppf(-np.expm1(-0.08 * dates)) - 0.3**0.5 * risk.factors[0][scenario]) / 0.7**0.5)
        more = np.arange(21 - dead)
        chances = stats.binom.pmf(more, 20 - dead, ((p - p[0]) / (1 - p[0]))[:, None])
        lost = chances @ np.diff(np.minimum(6 * (dead + more)[:, None], edges))
        # The first premium depends on how many of the defaults came before it, so try each.
        first = np.diff(np.minimum(6 * np.arange(dead + 1)[:, None], edges))
        premiums = 0.01 * (6 * np.diff(edges) - first - lost.sum(axis=0))
        values = premiums - lost[-1] + risk.positions["upfront"].to_numpy() * np.diff(edges)
        assert np.abs(values - risk.values.iloc[scenario].to_numpy()).max(axis=1).min() < 1e-9
        checked += dead > 1
    assert checked > 3


MIXED = [NAME] * 9 + [attrs.evolve(NAME, balance=15, curve=st.CreditCurve.from_hazard(0.02), maturity=2.8)] * 6
SECTORS = [attrs.evolve(NAME, sector=sector) for sector in "ab" for _ in range(6)]
SHARED = [attrs.evolve(NAME, obligor=i // 2, balance=5 + 5 * (i % 2)) for i in range(8)] + [NAME] * 4
CASES = {
    "implied": (MIXED, MODEL, 40_000),
    "gaussian": (MIXED, st.GaussianCopula(0.3), 10_000),
    "student": (MIXED, st.StudentTCopula(0.3, 5), 5_000),
    "two methods": (MIXED, TwoMethodClayton(), 5_000),
    "sectors": (SECTORS, st.GaussianCopula({"a": 0.1, "b": 1.0}), 5_000),
    "shared obligors": (SHARED, MODEL, 20_000),
    "state recovery": ([attrs.evolve(loan, recovery=st.StateRecovery(0.5)) for loan in MIXED], MODEL, 10_000),
    "random recovery": ([attrs.evolve(NAME, recovery=st.BetaRecovery(0.4, 0.25))] * 10, MODEL, 10_000),
}


@pytest.mark.parametrize(("loans", "model", "scenarios"), CASES.values(), ids=CASES)
def test_without_a_premium_the_discounted_mean_is_todays_price(loans, model, scenarios):
    deal = synthetic(loans)
    book = {tranche.name: st.Position(deal[tranche.name], spread=0.03, upfront=0) for tranche in deal.tranches[::-1]}
    book["bonds"] = st.Pool([attrs.evolve(loan, coupon=0.05) for loan in loans])
    risk = run(book, model, rates=WILD_RATES, horizon=1.3, scenarios=scenarios)
    assert_martingale(risk)
    prices, today = st.price(deal, model, discount=WILD_RATES.discount, running=0.03), risk.positions.iloc[:4]
    assert (-today["value_today"] / today["notional"]).tolist() == pytest.approx(prices["upfront"].tolist(), abs=1e-3)


@pytest.mark.parametrize("horizon", [0.1, 1, 2.9, 3])
def test_any_horizon_up_to_maturity(horizon):
    terms = [{"maturity": 0.6}, {"amortization": "level"}, {"coupon": st.Floating(0.03)}, {"maturity": 2.2}]
    loans = [attrs.evolve(NAME, **{"coupon": 0.08} | changes) for changes in terms] * 5
    bonds = st.Pool(loans, prepayment=st.Prepayment.cpr(0.1), servicing=0.002)
    assert_martingale(run(bonds, rates=WILD_RATES, horizon=horizon, scenarios=20_000))
    assert_martingale(run(synthetic(MIXED), rates=WILD_RATES, horizon=horizon, scenarios=20_000))


def test_a_coupon_bond_is_a_sum_of_zeros():
    risk = run(st.Pool([attrs.evolve(NAME, coupon=0.06)]), st.ImpliedCopula([1], [1]), rates=0.03, frequency=1)
    times, payments = np.array([1, 2, 3]), np.array([0.6, 0.6, 10.6])
    alive, dead = (
        (0.4 + 0.6 * left) * np.exp(-0.03 * (times - 1)) @ payments for left in (np.exp(-0.06 * (times - 1)), 0)
    )
    assert np.unique(risk.values.round(10)) == pytest.approx([dead, alive])
    assert risk.default_losses["pool"].max() == pytest.approx(dead / 0.4 * 0.6)


@pytest.mark.parametrize(("model", "scenarios"), [(MODEL, 8_000), (st.GaussianCopula(0.3), 2_000)])
def test_random_intensities_keep_the_martingale(model, scenarios):
    deal = synthetic([NAME] * 12, frequency=1)
    book = {tranche.name: deal[tranche.name] for tranche in deal.tranches} | {"bonds": st.Pool.repeat(NAME, 12)}
    intensities = st.HullWhiteIntensities(mean_reversion=0.2, volatility={"B": 0.02}, correlation=0.8)
    risk, still = run(book, model, intensities=intensities, scenarios=scenarios), run(book, model)
    assert_martingale(risk)
    assert risk.positions["value_today"]["bonds"] == pytest.approx(still.positions["value_today"]["bonds"], rel=3e-4)
    assert risk.positions["spread"]["30-100"] > still.positions["spread"]["30-100"]


def test_random_intensities_match_small_steps():
    """Paths to maturity, with no closed form, give the price today and the spread of a survivor's price at 1."""
    rng, step, size, names = np.random.default_rng(2), 0.05, 4_000, 40
    level, integral = np.zeros((2, size, names))
    for time in np.arange(60) * step + step / 2:
        shocks = 0.9**0.5 * rng.standard_normal((size, 1)) + 0.1**0.5 * rng.standard_normal((size, names))
        moved = level * math.exp(-0.2 * step) + 0.02 * step**0.5 * math.exp(-0.1 * step) * shocks
        integral += (0.06 + (0.1 * math.expm1(-0.2 * time)) ** 2 / 2 + (level + moved) / 2) * step
        level = moved
        if math.isclose(time, 1 - step / 2):
            at_horizon = level.mean(axis=1).std()
    senior = np.maximum(6 * (rng.standard_exponential((size, names)) < integral).sum(axis=1) - 48, 0)

    deal = st.Deal.synthetic("deal", st.Pool.repeat(NAME, names), points=[0.12], frequency=1)
    intensities = st.HullWhiteIntensities(mean_reversion=0.2, volatility=0.02, correlation=0.9)
    book = {"senior": st.Position(deal["12-100"], -1, spread=0, upfront=0), "bonds": st.Pool.repeat(NAME, names)}
    risk = run(book, st.ImpliedCopula([1], [1]), rates=0.0, intensities=intensities, scenarios=2_000)
    assert risk.positions["value_today"]["senior"] == pytest.approx(senior.mean(), abs=4 * stats.sem(senior))
    lost = risk.default_losses["bonds"]
    survival = (risk.values["bonds"] - 160) / (240 - lost)
    implied = np.log(survival).std() / (-math.expm1(-0.4) / 0.2)
    assert implied == pytest.approx(at_horizon, rel=4 * math.sqrt(1 / 4_000 + 1 / 8_000))


def test_a_book_shares_its_scenarios_and_its_obligors():
    loans = [attrs.evolve(NAME, obligor=f"name {i}") for i in range(10)]
    whole, bonds = st.Deal.synthetic("index", st.Pool(loans), points=[1.0]), st.Pool(loans)
    book = {"bonds": bonds, "hedge": st.Position(whole["0-100"], -1, spread=0.0), "half": st.Position(bonds, -0.5)}
    risk = run(book, st.GaussianCopula(0.2), rates=0.0)
    assert (risk.values["bonds"] + risk.values["hedge"]).to_numpy() == pytest.approx(100 - 60 * -math.expm1(-0.18))
    assert risk.values["book"].to_numpy() == pytest.approx(risk.values.iloc[:, :3].sum(axis=1))
    assert risk.default_losses["book"].to_numpy() == pytest.approx(-0.5 * risk.default_losses["bonds"])
    assert risk.default_losses["bonds"].max() > 0


def test_one_pool_without_obligors_used_twice_warns():
    with pytest.warns(st.StructraWarning, match="separate borrowers in each"):
        run({"tranche": CDO["0-3"], "bonds": CDO.pool})


def test_the_split_adds_up():
    risk = run(CDO, measure=PREMIUM, scenarios=2_000)
    losses, defaults = risk.values.mean() - risk.values, risk.default_losses - risk.default_losses.mean()
    assert (risk.price_losses + defaults).to_numpy() == pytest.approx(losses.to_numpy(), abs=1e-9)
    worst, row = losses["cdo/0-3"].nlargest(100).index, risk.summary(0.95).loc["cdo/0-3"]
    assert row["es_defaults"] == pytest.approx(defaults["cdo/0-3"][worst].mean())
    assert row["es_price"] == pytest.approx(risk.price_losses["cdo/0-3"][worst].mean())


def test_errors_match_the_scatter_of_runs():
    risk = run(BONDS, st.GaussianCopula(0.1), scenarios=200_000)
    parts = [
        attrs.evolve(risk, values=risk.values[i : i + 2_000], default_losses=risk.default_losses[i : i + 2_000])
        for i in range(0, 200_000, 2_000)
    ]
    rows = np.array([part.summary(0.8).iloc[0][["var", "es", "var_error", "es_error"]] for part in parts])
    assert rows[:, 2:].mean(axis=0) == pytest.approx(rows[:, :2].std(axis=0, ddof=1), rel=4 / math.sqrt(200))


def test_the_market_price_of_risk_moves_real_world_rates_only():
    safe = st.Pool([attrs.evolve(NAME, curve=st.CreditCurve.from_hazard(0))])
    plain, moved = run(safe), run(safe, measure=st.RiskPremium(rate=0.5))
    assert moved.positions.equals(plain.positions)
    drift = 0.5 * 0.01 * -math.expm1(-0.1) / 0.1
    assert np.log(plain.values / moved.values).to_numpy() == pytest.approx(drift * -math.expm1(-0.2) / 0.1)


def test_a_seed_gives_one_result_however_it_is_run():
    book = {"mezzanine": CDO["3-6"], "bonds": rated_pool([0, 5, 5, 1, 0, 0], coupon=0.04)}
    alone = run(book, scenarios=20_000, workers=1)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        for other in (run(book, scenarios=20_000, workers=3), run(book, scenarios=20_000, executor=executor)):
            assert other.values.equals(alone.values)
    assert not run(book, scenarios=20_000, seed=2).values.equals(alone.values)
    assert abs(alone.factors[0].autocorr()) < 4 / math.sqrt(20_000)


def test_likely_negative_intensities_warn():
    intensities = st.HullWhiteIntensities(mean_reversion=0.1, volatility=0.05, correlation=0)
    with pytest.warns(st.StructraWarning, match="intensity is negative with a probability of up to"):
        risk = run(st.Pool([NAME]), intensities=intensities, rates=0.0)
    assert risk.values["pool"].between(4, 10).all()


SECURED = st.Collateral(value=10, fraction=0.7, drift=0, volatility=0.1, correlation=0)
REFUSALS = {
    "past the maturity of Deal": lambda: run(CDO, horizon=5.1),
    "past the maturity of the pool's last bond": lambda: run(BONDS, horizon=6),
    "horizon is 0": lambda: run(CDO, horizon=0),
    'rating is "A1", which curves lacks': lambda: run(CDO, measure=st.RiskPremium(curves={"B": NAME.curve})),
    "makes negative": lambda: run(CDO, measure=st.RiskPremium(intensity=-0.01)),
    "which moves the factors": lambda: run(CDO, measure=st.FactorShift(-2)),
    "must be a CopulaModel": lambda: run(CDO, st.SecuredLoanModel(intensity_correlation=0, collateral_correlation=0)),
    "the limit is": lambda: run(CDO, scenarios=10**10),
    "rates is 3": lambda: run(CDO, rates=3),
    "has no tranche": lambda: run(CDO, running={"0-4": 0.05}),
    "running applies to a Deal": lambda: run(BONDS, running=0.05),
    "the subject is": lambda: run([CDO]),
    'is named "book"': lambda: run({"book": BONDS}),
    "two deals in one graph": lambda: run({"a": synthetic(MIXED)["0-5"], "b": synthetic(SHARED)["0-5"]}),
    "terms of a tranche": lambda: st.Position(BONDS, spread=0.01),
    "only synthetic tranches": lambda: run(st.Deal("cash", BONDS, [st.Tranche("all", share=1)]), method="exact"),
    "holds the tranche": lambda: run(st.Pool([CDO["3-6"]])),
    "has recovery_lag=0.5": lambda: run(st.Pool([NAME], recovery_lag=0.5)),
    "has prepayment": lambda: run(
        attrs.evolve(CDO, pool=st.Pool([NAME], prepayment=st.Prepayment.cpr(0.1))), method="exact"
    ),
    "would retire tranches": lambda: run(synthetic([NAME, attrs.evolve(NAME, maturity=1)]), method="exact"),
    "not known today": lambda: run(st.Pool([attrs.evolve(NAME, coupon=st.Floating(RATES))])),
    "does not simulate collateral": lambda: run(st.Pool([attrs.evolve(NAME, recovery=SECURED)])),
    "Merge them": lambda: run(
        synthetic([attrs.evolve(NAME, obligor=1, recovery=st.BetaRecovery(0.4, 0.2))] * 2), method="exact"
    ),
    "which volatility lacks": lambda: run(
        CDO, intensities=st.HullWhiteIntensities(mean_reversion=0, volatility={"B": 0.001}, correlation=0)
    ),
}


@pytest.mark.parametrize(("message", "call"), REFUSALS.items(), ids=REFUSALS)
def test_bad_input(message, call):
    with pytest.raises(st.StructraError, match=message):
        call()


def running_book(deal):
    return {tranche.name: st.Position(deal[tranche.name], spread=0.01, upfront=0) for tranche in deal.tranches[::-1]}


@pytest.mark.parametrize("recovery", [st.BetaRecovery(0.4, 0.2), st.BetaRecovery(0.9, 0.2)])
def test_todays_error_covers_that_of_a_random_recoverys_few_values(recovery):
    pool = st.Pool.repeat(attrs.evolve(NAME, recovery=recovery), 5)
    deal = st.Deal.synthetic("deal", pool, points=[0.05, 0.18, 0.2], frequency=1)
    today = run(running_book(deal), rates=0.03, scenarios=2).positions.iloc[:-1]
    prices = st.price(deal, MODEL, discount=0.03, running=0.01, tolerance=1e-6)
    misses = abs(today["value_today"] / today["notional"] + prices["upfront"].to_numpy())
    assert (misses < 1.5 * today["value_today_error"] / today["notional"] + prices["upfront_error"].to_numpy()).all()


def test_todays_error_covers_the_quadrature_over_intensities():
    # Without a common part, the bond's default probability is one integral over a normal cumulative hazard.
    loan = attrs.evolve(NAME, curve=st.CreditCurve.from_hazard(0.13), recovery=0.0)
    intensities = st.HullWhiteIntensities(mean_reversion=0, volatility=0.03, correlation=0)
    model, variance = st.ImpliedCopula([0.5, 3], [0.8, 0.2]), 0.03**2 * 3**3 / 3
    risk = run(st.Pool([loan]), model, rates=0.0, intensities=intensities, scenarios=2)
    hazards = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, 0.39 + variance / 2, math.sqrt(variance))
    p = -np.expm1(-np.maximum(hazards, 0))
    value, error = risk.positions.loc["pool", ["value_today", "value_today_error"]]
    miss = abs(value - 10 * (1 - np.mean(0.4 * p + 0.2 * np.minimum(3 * p, 1))))
    assert 1e-3 < miss < error < 5 * miss
