"""The engine against a slow loan-by-loan implementation, on random graphs and the same default times."""

import attrs
import numpy as np
import pytest

import structra as st
from structra.engine import collateral
from structra.engine.chunk import Chunk
from tests import cases
from tests.engine import plain

SCENARIOS = 6
FORWARDS = st.DiscountCurve.from_zero_rates({1: 0.01, 3: 0.04})


class TimesAsFactors(st.DefaultModel):
    """Draws any times at all, and hands each loan's back through the factors."""

    def sample_defaults(self, rng, obligors, size):
        times = rng.exponential(rng.uniform(1, 9, (size, 1)), (size, len(obligors)))
        return st.DefaultSample(times, factors=times[:, obligors.of_loan])


def random_coupon(rng):
    if rng.random() < 0.2:
        return st.Floating(FORWARDS, 0.01, cap=0.05, floor=0.025)
    return rng.uniform(0.01, 0.12)


def random_loan(rng, coupons):
    maturity = float(rng.choice([1, 2, 3, rng.uniform(0.1, 4)]))
    amortization = str(rng.choice(["bullet", "level", "linear"]))
    return cases.loan(
        balance=rng.uniform(1, 100),
        maturity=maturity,
        recovery=float(rng.choice([0, 1, rng.random(), rng.random()])),
        coupon=random_coupon(rng) if coupons else 0.0,
        amortization=amortization,
        interest_only=float(rng.choice([0, 0, maturity * rng.random()])),
        amortization_term=maturity + 5 if amortization != "bullet" and rng.random() < 0.3 else None,
        age=rng.uniform(0, 3),
        obligor=f"obligor {rng.integers(4)}" if rng.random() < 0.3 else None,
    )


def random_graph(seed, coupons=True):
    rng, deals, loans = np.random.default_rng(seed), [], {}
    frequencies = sorted(rng.choice([1, 2, 4, 12], 4), reverse=True) if coupons else rng.choice([1, 3, 4, 12], 4)
    for number, frequency in enumerate(map(int, frequencies)):
        name = f"deal{number}"
        held = [rng.uniform(0.1, 1) * deal[t.name] for deal in deals for t in deal.tranches if rng.random() < 0.4]
        kinds = [random_loan(rng, coupons) for _ in range(rng.choice([1, 2, 9]))]
        loans[name] = [] if held and rng.random() < 0.4 else [kinds[i] for i in rng.integers(len(kinds), size=12)]
        terms = {
            "prepayment": [None, st.Prepayment.psa(400), st.Prepayment.cpr(0.1), st.Prepayment.smm([0.1, 1])][
                rng.integers(4)
            ],
            "servicing": 0.005 * coupons,
            "recovery_lag": int(rng.choice([0, 0, 1, 3])) / frequency,
            "advances": bool(rng.random() < 0.4),
        }
        shares = rng.dirichlet(np.ones(rng.integers(1, 4) + 1))
        shares = shares[:-1] if coupons and rng.random() < 0.3 else shares
        tranches = [
            st.Tranche(f"t{i}", share=share, coupon=random_coupon(rng) if coupons and i < len(shares) - 1 else 0.0)
            for i, share in enumerate(shares)
        ]
        deals.append(
            st.Deal(
                name,
                st.Pool(loans[name] + held, **terms if loans[name] else {}),
                tranches,
                frequency=frequency,
                maturity=rng.uniform(0.5, 3) if not held and rng.random() < 0.3 else None,
                waterfall=st.WriteDown(hold_recoveries=bool(rng.random() < 0.3)),
            )
        )
    return deals, loans


def assert_agrees(deals, loans):
    result = st.simulate(deals, TimesAsFactors(), scenarios=SCENARIOS, seed=1)
    starts = np.cumsum([len(loans[deal.name]) for deal in deals])[:-1]
    for scenario in range(SCENARIOS):
        times = dict(zip(loans, np.split(result.factors.iloc[scenario].to_numpy(), starts), strict=True))
        flows, rates = plain.run(deals, loans, times)
        assert result.loss_rates.iloc[scenario].to_dict() == pytest.approx(rates, abs=1e-8)
        for node, columns in result.scenario(scenario).columns.items():
            for name, column in columns.items():
                assert np.allclose(column, flows[node][name], atol=1e-8, rtol=0), (node, name)


@pytest.mark.parametrize("seed", range(24))
def test_every_flow_agrees(seed):
    assert_agrees(*random_graph(seed, coupons=seed % 4 > 0))


def test_schedules_too_large_to_keep_are_rebuilt_in_slabs(monkeypatch):
    monkeypatch.setattr(collateral, "_KEPT_CELLS", 0)
    monkeypatch.setattr(collateral, "SLAB_CELLS", 1)
    monkeypatch.setattr(collateral, "_MOST_DENSE_COHORTS", 2)
    for seed in (1, 2, 3):
        assert_agrees(*random_graph(seed))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("coupons", [False, True])
def test_principal_is_conserved_in_every_scenario(seed, coupons):
    deals, _ = random_graph(seed, coupons)
    plan = st.simulate(deals, st.GaussianCopula(0.7), scenarios=300, seed=seed).plan
    for flows in Chunk(plan, 0).walk():
        pool, deal = flows.pool, flows.deal
        assert (pool.principal + pool.recovery + pool.loss - pool.accreted).sum(axis=0) == pytest.approx(
            deal.pool.balance
        )
        for first, tranche in zip(deal.balances, flows.tranches.values(), strict=True):
            change = np.cumsum(tranche.accreted - tranche.principal - tranche.loss, axis=0)
            np.testing.assert_allclose(first + change, tranche.balance, atol=1e-9)
            assert min(flow.min() for flow in attrs.astuple(tranche)) >= 0
            assert not tranche.balance[-1].any()
        if not coupons:
            paid = sum(tranche.principal.sum(axis=0) for tranche in flows.tranches.values())
            np.testing.assert_allclose(paid, (pool.principal + pool.recovery).sum(axis=0), atol=1e-9)
