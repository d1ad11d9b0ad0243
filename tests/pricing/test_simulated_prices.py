from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import structra as st
from tests.cases import TwoMethodClayton
from tests.pricing.price_cases import FallingUniform, assert_agree, index, name, tranched, unlike_pool

MODEL = st.GaussianCopula(0.35)
BETA = st.BetaRecovery(0.4, 0.25)
COPULAS = [
    MODEL,
    st.GaussianCopula({"a": 0.1, "b": 1, "c": 0.5}),
    st.StudentTCopula(0.3, 4),
    st.StudentTCopula(0, 3),
    st.DoubleTCopula(0.3, 4, 5),
    st.ClaytonCopula(0.5),
    st.SectorCopula(0.15, {"a": 0.3, "b": 0.7, "c": 0.15}),
    st.ImpliedCopula([0.5, 3], [0.8, 0.2]),
    st.HazardMixtureCopula([0.002, 0.02, 0.2], [0.5, 0.4, 0.1]),
    TwoMethodClayton(0.5),
]


def simulated(deal, model=MODEL, scenarios=60_000, **options):
    return st.price(deal, model, discount=0.03, method="simulation", scenarios=scenarios, seed=1, **options)


def exact(deal, model=MODEL, **options):
    return st.price(deal, model, discount=0.03, tolerance=1e-3, scenarios=100_000, **options)


@pytest.mark.parametrize("recovery", [0.4, st.StateRecovery(0.5)], ids=repr)
@pytest.mark.parametrize("model", COPULAS, ids=repr)
def test_every_copula(model, recovery):
    deal = tranched(unlike_pool(9, sector=list("abc") * 3, recovery=recovery, maturity=2))
    assert_agree(simulated(deal, model), exact(deal, model))


DEALS = {
    "beta": tranched(unlike_pool(recovery=BETA)),
    "like names with beta": index(20, hazard=0.05, frequency=1, recovery=BETA),
    "a user's recovery": tranched(unlike_pool(6, recovery=FallingUniform())),
    "mixed recoveries": tranched(unlike_pool(6, recovery=[0.3, BETA, st.StateRecovery(0.6)] * 2)),
    "level loans that prepay": tranched(
        attrs.evolve(unlike_pool(amortization="level", coupon=0.08), prepayment=st.Prepayment.cpr(0.1)), frequency=2
    ),
    "like amortising loans": index(30, hazard=0.05, frequency=1, amortization="linear", recovery=BETA),
    "standard formulas": tranched(
        attrs.evolve(unlike_pool(amortization="linear"), prepayment=st.Prepayment.cpr(0.2), standard_formulas=True)
    ),
    "seasoned curves": tranched(
        st.Pool([name(curve=st.CreditCurve.from_sda(2_000), age=age, maturity=3) for age in (0, 1, 6) * 3])
    ),
    "shared obligors": tranched(
        unlike_pool(8, obligor=list("aaabbcde"), hazard=0.1, maturity=[3, 0.6, 1.5, 2.2, 3, 3, 1.2, 3])
    ),
    "shared obligors with beta": tranched(unlike_pool(6, obligor=list("aaabbc"), hazard=0.1, recovery=BETA)),
    "loans that outlast the deal": attrs.evolve(tranched(unlike_pool(recovery=st.StateRecovery(0.6))), maturity=1.5),
    "recoveries retire the senior": st.Deal(
        "cash",
        st.Pool.repeat(name(0.06), 300),
        [st.Tranche("first", share=0.1), st.Tranche("second", share=0.7), st.Tranche("third", share=0.15)],
        frequency=2,
    ),
}


@pytest.mark.parametrize("deal", DEALS.values(), ids=DEALS)
def test_every_kind_of_pool(deal):
    assert_agree(simulated(deal, settlement="period_end"), exact(deal, settlement="period_end"))


def test_the_large_pool_is_the_limit_of_many_names():
    terms = {"frequency": 1, "hazard": 0.04, "amortization": "linear"}
    limit, many = exact(index(1, **terms), method="large_pool"), simulated(index(1_000_000, **terms), scenarios=20_000)
    assert_agree(limit, many)


def test_a_large_pool_of_sectors():
    loans = [name(0.03, sector=sector, maturity=2) for sector in "ab"]
    model = st.SectorCopula(0.1, {"a": 0.3, "b": 0.5})
    many = simulated(tranched(st.Pool(loans * 20_000)), model, scenarios=20_000)
    assert_agree(st.price(tranched(st.Pool(loans)), model, discount=0.03, method="large_pool", tolerance=0.1), many)


def test_a_cdo_squared_on_the_same_names_is_a_plain_tranche():
    pool = unlike_pool(obligor=list(range(12)))
    inner = [st.Deal.synthetic(label, pool, points=[0.1, 0.3], frequency=1) for label in "ab"]
    squared = st.Deal.synthetic("squared", st.Pool([deal["10-30"] for deal in inner]), points=[0.5], frequency=1)
    plain = exact(st.Deal.synthetic("plain", pool, points=[0.1, 0.2, 0.3], frequency=1))[1:3]
    assert_agree(simulated(squared).set_axis(plain.index), plain)


def test_errors_match_the_scatter_between_seeds():
    deal = index(30, frequency=1)
    runs = [
        st.price(deal, MODEL, discount=0.03, method="simulation", scenarios=1_000, seed=seed, running=0.05).iloc[0]
        for seed in range(60)
    ]
    for column in ("annuity", "spread", "upfront"):
        scatter, stated = np.std([run[column] for run in runs]), np.mean([run[f"{column}_error"] for run in runs])
        assert scatter == pytest.approx(stated, rel=4 / np.sqrt(2 * len(runs)))


def test_importance_sampling_sharpens_the_senior():
    deal = index(50, frequency=1, points=[0.25])
    plain, shifted = simulated(deal), simulated(deal, measure=st.FactorShift(-2))
    assert_agree(shifted, exact(deal))
    assert shifted.spread_error.iloc[-1] < plain.spread_error.iloc[-1] / 3


def test_threads_do_not_change_the_price():
    with ThreadPoolExecutor(2) as executor:
        assert simulated(index(20), scenarios=9_000, executor=executor).equals(
            simulated(index(20), scenarios=9_000, workers=1)
        )
