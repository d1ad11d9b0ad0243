import math

import attrs
import numpy as np
import pytest
from scipy import integrate, stats

import structra as st
from tests.cases import TwoMethodClayton
from tests.pricing import slow_prices
from tests.pricing.price_cases import LEGS, assert_agree, index, name, tranched, unlike_pool

MODEL = st.GaussianCopula(0.35)
HAZARDS, RECOVERIES = np.array([0.3, 0.05, 0.1, 0.02]), np.array([0.1, 0.7, 0.4, 0.55])


def test_first_to_default_of_independent_names_is_one_name():
    pool = unlike_pool(4, hazard=HAZARDS, recovery=RECOVERIES)
    first = st.price_basket(pool, st.GaussianCopula(0), discount=0.03).loc[1]
    curve, recovery = st.CreditCurve.from_hazard(HAZARDS.sum()), np.average(RECOVERIES, weights=HAZARDS)
    expected = st.cds_spread(curve, maturity=3, recovery=recovery, discount=0.03)
    assert abs(first.spread - expected) <= first.spread_error < 1e-4 * expected


@pytest.mark.parametrize("correlation", [0.35, 1])
def test_the_nth_defaulter_pays_its_own_loss(correlation):
    maturities, size, rng = np.array([3, 3, 1.6, 3]), 400_000, np.random.default_rng(1)
    latent = correlation**0.5 * rng.normal(size=(size, 1)) + (1 - correlation) ** 0.5 * rng.normal(size=(size, 4))
    times = -stats.norm.logsf(latent) / HAZARDS
    times[times > maturities] = np.inf
    dates, order = np.arange(4.0), np.argsort(times, axis=1)
    hit = np.sort(times, axis=1) <= dates[:, None, None]
    paid, _, protection = slow_prices.legs(dates, hit * (1 - RECOVERIES[order]), np.ones(4), 0.03)
    annuity = slow_prices.legs(dates, hit * 1.0, np.ones(4), 0.03)[1]
    pool = unlike_pool(4, hazard=HAZARDS, recovery=RECOVERIES, maturity=maturities)
    prices = st.price_basket(pool, st.GaussianCopula(correlation), discount=0.03, frequency=1)
    for leg, draws in zip(LEGS, (paid, annuity, protection), strict=True):
        assert (abs(prices[leg] - draws.mean(axis=0)) < 4.5 * draws.std(axis=0) / size**0.5).all()


@pytest.mark.parametrize("model", [st.SectorCopula(0.1, {"a": 0.4, "b": 0.6}), st.StudentTCopula(0.2, 5)], ids=repr)
@pytest.mark.parametrize("recovery", [st.BetaRecovery(0.4, 0.2), RECOVERIES, st.StateRecovery(0.5)], ids=repr)
def test_all_the_baskets_together_protect_the_pool(model, recovery):
    pool = unlike_pool(4, hazard=HAZARDS, recovery=recovery, sector=list("abab"))
    baskets = st.price_basket(pool, model, discount=0.03, frequency=1, tolerance=1e-3)
    whole = st.price(st.Deal.synthetic("all", pool, points=[1], frequency=1), model, discount=0.03)
    assert baskets.protection.sum() == pytest.approx(
        4 * whole.protection.item(), abs=baskets.protection_error.sum() + 1e-9
    )


def test_a_basket_under_a_users_copula_with_an_upfront():
    options = {"discount": 0.03, "maturity": 2, "running": 0.01, "scenarios": 100_000}
    own, built_in = (
        st.price_basket(unlike_pool(5), kind(0.5), **options) for kind in (TwoMethodClayton, st.ClaytonCopula)
    )
    assert_agree(own, built_in, [*LEGS, "upfront"])


def test_loss_distribution_is_a_mixture_of_binomials():
    found, p = st.loss_distribution(index(20).pool, MODEL, horizon=2), 1 - math.exp(-0.02)

    def density(factor):
        return stats.norm.pdf(factor) * stats.binom.pmf(range(21), 20, slow_prices.gaussian_given(p, 0.35, factor))

    assert found.attrs["exact"]
    assert found.index.to_numpy() == pytest.approx(0.03 * np.arange(21))
    assert found.probability.to_numpy() == pytest.approx(integrate.quad_vec(density, -9, 9)[0], abs=1e-9)
    assert found.cumulative[0.03] == pytest.approx(found.probability.iloc[:2].sum())


@pytest.mark.parametrize(
    "columns",
    [
        {"balance": np.sqrt(np.arange(1, 13))},
        {"recovery": st.BetaRecovery(0.4, 0.2), "amortization": "linear"},
        {"recovery": st.StateRecovery(0.4)},
    ],
)
def test_loss_distribution_off_the_lattice_keeps_the_mean_and_matches_simulation(columns):
    deal, size = tranched(unlike_pool(**columns)), 100_000
    found = st.loss_distribution(deal, MODEL)
    mean = st.price(deal, MODEL, discount=0.0).expected_loss @ deal.balances[::-1] / deal.pool.balance
    assert found.probability.sum() == pytest.approx(1, abs=1e-12)
    assert found.probability @ found.index == pytest.approx(mean, rel=1e-7)
    rates = np.sort(st.simulate(deal, MODEL, scenarios=size, seed=1).loss_rates["deal/pool"])
    rows = found.iloc[:: len(found) // 20]
    sampled = np.searchsorted(rates, rows.index, side="right") / size
    assert (abs(rows.cumulative - sampled) < rows.cumulative_error + 4.5 * 0.5 / size**0.5).all()


def test_loss_distribution_of_independent_sectors_is_a_convolution():
    half = st.Pool.repeat(name(0.05), 5)
    one = st.loss_distribution(half, MODEL).probability
    both = st.Pool([name(0.05, sector=sector) for sector in "ab"] * 5)
    found = st.loss_distribution(both, st.SectorCopula(0, {"a": 0.35, "b": 0.35}))
    assert found.probability.to_numpy() == pytest.approx(np.convolve(one, one), abs=1e-8)


def value(deal, spreads, model=MODEL):
    prices = st.price(deal, model, discount=0.03, tolerance=1e-8)
    return ((spreads * prices.annuity.to_numpy() - prices.protection) * np.flip(deal.balances)).to_numpy()


@pytest.mark.parametrize("model", [MODEL, st.GaussianCopula(1)], ids=repr)
def test_spread_delta_is_the_change_in_value(model):
    hazards, recoveries = np.array([0.02, 0.05, 0.05, 0.1]), np.array([0.2, 0.4, 0.4, 0.5])
    deal = tranched(unlike_pool(4, hazard=hazards, recovery=recoveries))
    found = st.name_sensitivities(deal, model, discount=0.03, running={"0-6": 0.05})
    spreads = np.append(0.05, st.price(deal, model, discount=0.03).spread[1:])
    for row in range(4):
        wider = tranched(
            unlike_pool(4, hazard=hazards + (np.arange(4) == row) * 1e-4 / (1 - recoveries), recovery=recoveries)
        )
        expected = value(wider, spreads, model) - value(deal, spreads, model)
        assert found.xs(row, level="name").spread_delta.to_numpy() == pytest.approx(expected, abs=1e-9)


def test_jump_to_default_pays_the_loss_and_reprices_what_is_left():
    loans = [name(0.02 * (1 + i), obligor=label, balance=10) for i, label in enumerate("abcde")]
    tranches = [st.Tranche("senior", balance=35), st.Tranche("junior", balance=15)]
    deal = st.Deal("deal", st.Pool(loans), tranches, waterfall=st.WriteDown(hold_recoveries=True))
    spreads = st.price(deal, MODEL, discount=0.03).spread.to_numpy()
    recovered = name(0.0, balance=4)
    after = attrs.evolve(
        deal, pool=st.Pool([recovered, *loans[1:]]), tranches=[tranches[0], st.Tranche("junior", balance=9)]
    )
    found = st.name_sensitivities(deal, MODEL, discount=0.03).xs("a", level="name")
    assert found.jump_to_default.tolist() == pytest.approx(value(after, spreads) - [6, 0], abs=1e-7)


def test_a_name_with_several_loans_jumps_once_with_all_of_them():
    pool = unlike_pool(3, obligor=["a", "a", None], hazard=0.0, recovery=[0.2, st.BetaRecovery(0.5, 0.2), 0.4])
    found = st.name_sensitivities(tranched(pool), MODEL, discount=0.03).jump_to_default.unstack().sum()
    assert found.to_dict() == pytest.approx({"a": -1.3, 2: -0.6})
