import math

import attrs
import numpy as np
import pytest
from scipy import special

import structra as st
from tests.cases import TwoMethodClayton
from tests.pricing.price_cases import assert_agree, index, name, tranched, unlike_pool

MODEL = st.GaussianCopula(0.3)
TRANCHES = [st.Tranche("senior", share=0.8), st.Tranche("equity", share=0.2)]
COLLATERAL = st.Collateral(value=1, fraction=0.7, drift=0.01, volatility=0.1, correlation=-0.5)


class Independent(st.DefaultModel):
    def sample_defaults(self, rng, obligors, size):
        return st.DefaultSample(obligors.default_times(rng.random((size, len(obligors)))))


class Falling(TwoMethodClayton):
    def conditional_probability(self, p, factors):
        return np.tile(1 - p, (len(factors), 1))


class Unnormalised(TwoMethodClayton):
    def quadrature(self, size):
        return np.ones((size, 1)), np.ones(size)


@pytest.mark.parametrize(
    ("deal", "model", "reason"),
    [
        (st.Deal("top", st.Pool([index()["3-6"]]), TRANCHES), MODEL, 'holds.*"index/3-6"'),
        (st.Deal("cash", unlike_pool(coupon=0.05), TRANCHES), MODEL, "coupons"),
        (st.Deal("cash", unlike_pool(), [st.Tranche("a", share=0.5, coupon=0.01)]), MODEL, "coupons"),
        (st.Deal("cash", unlike_pool(), TRANCHES, waterfall=st.Priority.sequential()), MODEL, "Priority"),
        (tranched(attrs.evolve(unlike_pool(), recovery_lag=1)), MODEL, "recovery_lag of 1"),
        (index(), Independent(), "Independent is no CopulaModel"),
    ],
)
def test_what_quadrature_cannot_honour_is_left_to_simulation(deal, model, reason):
    for method in ("exact", "large_pool"):
        with pytest.raises(st.StructraError, match=f'{reason}.*method="simulation"'):
            st.price(deal, model, discount=0.03, method=method)
    assert st.price(deal, model, discount=0.03, method="simulation", scenarios=500, seed=1).spread.iloc[0] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deal": unlike_pool()}, "Deal.synthetic"),
        ({"deal": index(recovery=COLLATERAL)}, "secured by a Collateral"),
        ({"model": 0.3}, "model is 0.3"),
        ({"model": st.SectorCopula(0.1, {"a": 0.2})}, "sector is None"),
        ({"model": Unnormalised(1.0)}, "weights adding up to 32"),
        ({"model": Falling(1.0), "scenarios": 1_000}, "falls as p rises"),
        ({"discount": 3.5}, "write 5% as 0.05"),
        ({"discount": math.nan}, "discount is nan"),
        ({"running": 169}, "running is 169.*50 bp as 0.005"),
        ({"running": {"0-3": 500}}, '"0-3" is 500'),
        ({"running": {"0-4": 0.05}}, 'no tranche "0-4"'),
        ({"method": "exactt"}, 'Did you mean "exact"'),
        ({"method": "simulation"}, "needs scenarios"),
        ({"settlement": "end"}, "period_end"),
        ({"measure": "Q"}, "MeasureChange"),
        ({"tolerance": 0}, "tolerance is 0"),
        ({"scenarios": 1e6}, "whole number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(st.StructraError, match=message):
        st.price(**{"deal": index(), "model": MODEL, "discount": 0.03} | options)


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        (unlike_pool(2, balance=[1, 2]), "from 1 to 2"),
        (unlike_pool(amortization="linear"), "amortise"),
        (st.Pool([name(obligor="a")] * 2), "each name once"),
        (st.Pool([index()["3-6"]]), "plain names"),
        (index(), "must be a Pool"),
    ],
)
def test_bad_baskets(pool, message):
    with pytest.raises(st.StructraError, match=message):
        st.price_basket(pool, MODEL, discount=0.03)


def test_bad_loss_distributions():
    with pytest.raises(st.StructraError, match="Use simulate"):
        st.loss_distribution(st.Pool([index()["3-6"]]), MODEL)
    with pytest.raises(st.StructraError, match="past the maturity"):
        st.loss_distribution(attrs.evolve(index(), maturity=3), MODEL, horizon=4)


def test_a_pool_too_large_to_convolve():
    deal = tranched(unlike_pool(30_000), frequency=4)
    with pytest.raises(st.StructraError, match="30,000 unlike borrowers.*large_pool"):
        st.price(deal, MODEL, discount=0.03)


class FixedRule(TwoMethodClayton):
    def quadrature(self, size):
        nodes, weights = special.roots_genlaguerre(3, 1 / self.theta - 1)
        return nodes[:, None], weights / weights.sum()


def test_a_fixed_rule_over_a_continuous_factor_does_not_pass_for_exact():
    deal = index(20, frequency=1)
    with pytest.warns(st.StructraWarning, match="stays at 3 nodes"):
        prices = st.price(deal, FixedRule(0.5), discount=0.03, scenarios=100_000)
    assert_agree(prices, st.price(deal, st.ClaytonCopula(0.5), discount=0.03))


@attrs.frozen
class Drawn(st.MeasureChange):
    """Returns what `change` makes of the model's factors."""

    change: object

    def sample_factors(self, model, rng, size):
        return self.change(model.sample_factors(rng, size))


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_measures_mistakes_are_named(method):
    def price(measure, model=MODEL):
        return st.price(index(5), model, discount=0.03, method=method, scenarios=20_000, seed=1, measure=measure)

    with pytest.raises(st.StructraError, match=r"Drawn: .* no pair"):
        price(Drawn(lambda factors: factors))
    with pytest.raises(st.StructraError, match=r"Drawn: .* NaN"):
        price(Drawn(lambda factors: (factors * np.nan, None)))
    with pytest.raises(st.StructraError, match="ClaytonCopula has no standard normal factor"):
        price(st.FactorShift(-2), st.ClaytonCopula(1))
    with pytest.warns(st.StructraWarning, match="weights with a mean of about"):
        price(Drawn(lambda factors: (factors - 1, np.exp(factors[:, 0]))))
    price(Drawn(lambda factors: (factors - 1, np.exp(factors[:, 0] - 0.5))))


def test_a_running_spread_given_twice_is_refused():
    with pytest.raises(st.StructraError, match='"index/0-3" twice'):
        st.price(index(), MODEL, discount=0.03, running={"0-3": 0.05, "index/0-3": 0.01})
