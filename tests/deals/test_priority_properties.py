"""What holds for every priority of payments, on random deals run through the engine."""

import attrs
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as some

import structra as st
from structra import steps
from structra.engine.chunk import Chunk
from structra.engine.plan import Plan

NAMES = ["A", "B", "C", "D"]
CALL_PRICE = 1.01
RATES = st.HullWhite(discount=0.03, mean_reversion=0.1, volatility=0.02)

names = some.sampled_from(NAMES)
groups = some.none() | some.lists(names, min_size=1, unique=True)
shares = some.floats(0.01, 1)
small = some.floats(0, 0.2)
ratios = some.floats(0.8, 1.6)
sources = some.sampled_from([None, "reserve", "principal"])
conditions = some.one_of(
    some.builds(steps.LossAbove, small),
    some.builds(steps.DefaultsAbove, small),
    some.builds(steps.PoolBelow, shares),
    some.builds(steps.After, shares),
    some.builds(steps.CoverageBelow, names, ratios),
)
plain_steps = some.one_of(
    some.builds(steps.Interest, groups, pik=some.booleans(), pro_rata=some.booleans(), source=sources),
    some.builds(lambda source: steps.Fee("fee", rate=0.02, amount=1.0, source=source), sources),
    some.builds(steps.Sequential, groups, source=sources),
    some.builds(steps.ProRata, groups, source=sources),
    some.builds(steps.Scheduled, some.just("A"), some.just([5.0, 4.0])),
    some.builds(steps.ZBond, some.sampled_from(NAMES[1:])),
    some.builds(steps.OCTest, names, ratios, defaulted_value=shares),
    some.builds(steps.ICTest, names, ratios),
    some.builds(steps.Reserve, small, current_share=small),
    some.builds(steps.Transfer, some.just("reserve"), share=some.floats(0.01, 0.9)),
    some.builds(steps.AllocateLosses, groups, pro_rata=some.booleans()),
    some.builds(steps.Reimburse, groups, source=sources),
    some.builds(steps.RepayDeferred, groups),
    some.builds(steps.Residual, names, share=some.floats(0.01, 0.9)),
)
turbos = some.builds(steps.Turbo, groups, share=shares, target=some.none() | small)


def lists_of(leaves):
    def triggers(inner):
        branch = some.lists(inner, min_size=1, max_size=2)
        return some.builds(steps.Trigger, conditions, then=branch, otherwise=branch, permanent=some.booleans())

    return some.lists(leaves | triggers(leaves | triggers(leaves)), min_size=2, max_size=6)


@attrs.frozen
class Witness(steps.Step):
    """Notes, at the end of a list, what the tranches' flows do not show."""

    seen: dict

    def apply(self, ledger):
        self.seen[ledger.account, ledger.period] = {
            "residual": ledger.cash(),
            "fees": ledger.fees_paid(),
            "reserve": ledger.cash("reserve"),
            "pool": ledger.pool.balance,
        }


@some.composite
def deals(draw):
    coupons = some.floats(0.01, 0.15) | some.just(st.Floating(RATES, 0.02))
    loans = [
        st.Loan(
            balance=draw(some.floats(10, 50)),
            maturity=draw(some.floats(1, 4)),
            curve=st.CreditCurve.from_annual_default_rate(draw(some.floats(0, 0.4))),
            recovery=draw(some.floats(0, 1)),
            coupon=draw(coupons),
            amortization=draw(some.sampled_from(["bullet", "linear"])),
        )
        for _ in range(5)
    ]
    lag = draw(some.sampled_from([0, 0.5]))
    pool = st.Pool(loans, prepayment=st.Prepayment.cpr(draw(small)), recovery_lag=lag, advances=draw(some.booleans()))
    sizes = [0.5, 0.2, 0.1, draw(some.sampled_from([0.2, 0.05]))]
    tranches = [st.Tranche(name, share=size, coupon=draw(coupons)) for name, size in zip(NAMES, sizes, strict=True)]
    witness, call = (
        Witness({}),
        draw(some.lists(some.builds(steps.CleanUpCall, shares, price=some.just(CALL_PRICE)), max_size=1)),
    )
    rest = [witness, steps.Residual(retained=True)]
    priority = st.Priority(
        interest=[*draw(lists_of(plain_steps | turbos)), steps.Interest(), *rest],
        principal=[*call, *draw(lists_of(plain_steps)), steps.Sequential(), *rest],
        reserves={"reserve": draw(small)},
    )
    return st.Deal("deal", pool, tranches, frequency=2, waterfall=priority), witness.seen


def plan_of(deal):
    return Plan.build("test", deal, st.GaussianCopula(0.3), scenarios=40, seed=1)


@settings(max_examples=60)
@given(deals())
def test_cash_in_is_cash_out_plus_reserves_and_no_balance_is_negative(case):
    deal, seen = case
    seen.clear()
    (flows,) = Chunk(plan_of(deal), 0).walk()
    pool, tolerance = flows.pool, 1e-9 * deal.pool.balance
    owned, reserve = True, deal.waterfall.reserves["reserve"] * deal.pool.balance
    for row in range(len(pool.balance)):
        paid = sum(tranche.interest[row] + tranche.principal[row] for tranche in flows.tranches.values())
        if ("principal", row + 1) not in seen:
            assert not owned.any()
            assert not paid.any()
            continue
        early, late = seen["interest", row + 1], seen["principal", row + 1]
        sold = owned & (late["pool"] < pool.balance[row])
        cash_in = owned * (pool.interest + pool.principal + pool.recovery)[row] + sold * CALL_PRICE * pool.balance[row]
        cash_out = paid + late["fees"] + early["residual"] + late["residual"]
        np.testing.assert_allclose(cash_in, cash_out + late["reserve"] - reserve, rtol=0, atol=tolerance)
        owned, reserve = owned & ~sold, late["reserve"]
        assert reserve.min() >= 0
    assert not reserve.any()
    for first, tranche in zip(deal.balances, flows.tranches.values(), strict=True):
        rolled = first + np.cumsum(tranche.accreted - tranche.principal - tranche.loss, axis=0)
        np.testing.assert_allclose(tranche.balance, rolled, rtol=0, atol=tolerance)
        assert not tranche.balance[-1].any()
        assert np.cumsum(tranche.loss, axis=0).min() >= -tolerance
        for flow in (tranche.balance, tranche.interest, tranche.principal, tranche.accreted, tranche.shortfall):
            assert flow.min() >= 0


@given(deals(), some.integers(0, 39))
def test_a_scenario_replayed_alone_has_the_same_flows_and_a_ledger_that_adds_up_to_them(case, scenario):
    plan = plan_of(case[0])
    (together,), (alone,) = Chunk(plan, 0).walk(), Chunk(plan, 0).replay(scenario)
    for name, tranche in alone.tranches.items():
        for field, flow in attrs.asdict(tranche, recurse=False).items():
            np.testing.assert_allclose(flow[:, 0], getattr(together.tranches[name], field)[:, scenario], atol=1e-7)
        in_ledger = np.zeros(len(tranche.balance))
        for row in alone.journal:
            if row["payee"] == name and row["source"] is not None:
                in_ledger[row["period"] - 1] += row["amount"]
        np.testing.assert_allclose(in_ledger, (tranche.interest + tranche.principal)[:, 0], atol=1e-7)
