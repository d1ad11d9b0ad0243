import math
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import special

import structra as st
from structra import StructraError, StructraWarning, steps
from structra.engine.chunk import Chunk
from structra.testing import check_step
from tests.engine import plain_managed as plain

GAUSSIAN = st.GaussianCopula(0.4)
SAFE = st.CreditCurve.from_hazard(0)
# Balance, quarters, coupon, recovery, level-pay and hazard.
FIRST = [(40.0, 10, 0.09, 0.5, False, 0.03), (35.0, 20, 0.08, 0.6, True, 0.02), (25.0, 24, 0.1, 0.4, False, 0.05)]


def loan(balance=1.0, maturity=5.0, hazard=0.03, **terms):
    terms = {"coupon": 0.08, "recovery": 0.5, "borrowers": math.inf} | terms
    return st.Loan(balance=balance, maturity=maturity, curve=st.CreditCurve.from_hazard(hazard), **terms)


def term_loan(balance, quarters, coupon, recovery, level, hazard):
    kind = "level" if level else "bullet"
    return loan(balance, quarters / 4, hazard, coupon=coupon, recovery=recovery, amortization=kind)


def managed_priority(level=False, rating=None, haircut=None):
    bought = attrs.evolve(term_loan(1, 20, 0.085, 0.55, level, 0.035), rating=rating)
    return st.Priority.clo(
        oc=plain.OC,
        senior_fee=plain.SENIOR_FEE,
        junior_fee=plain.JUNIOR_FEE,
        defaulted_value=plain.DEFAULTED_VALUE,
        reinvest=steps.Reinvest(bought, until=3, price=plain.PRICE, mature_by=7),
        diversion=plain.DIVERSION,
        incentive_fee=plain.INCENTIVE,
        hurdle=plain.HURDLE,
        haircut=haircut,
    )


def managed(level=False, borrowers=math.inf):
    loans = [attrs.evolve(term_loan(*terms), borrowers=borrowers) for terms in FIRST]
    pool = st.Pool(loans, prepayment=st.Prepayment.cpr(plain.CPR), servicing=plain.SERVICING, recovery_lag=0.5)
    notes = [st.Tranche(name, balance=balance, coupon=coupon) for name, (balance, coupon) in plain.NOTES.items()]
    return st.Deal("clo", pool, notes, frequency=4, waterfall=managed_priority(level))


def revolving(*principal, pool=None, **terms):
    priority = st.Priority(
        interest=[steps.Interest(), steps.Residual()], principal=[*principal, steps.Sequential(), steps.Residual()]
    )
    notes = [st.Tranche("A", share=0.85, coupon=0.04), st.Tranche("B", share=0.15)]
    pool = pool or st.Pool([loan(100, 2, amortization="level")])
    return st.Deal("d", pool, notes, waterfall=priority, **{"frequency": 4} | terms)


def by_hand(given, level=False):
    """`given(hazard, start, quarters)` is the share that has defaulted."""

    def share(hazard):
        return lambda start, quarters: given(hazard, start, quarters)

    like = {"quarters": 20, "coupon": 0.085, "recovery": 0.55, "level": level, "defaulted": share(0.035)}
    return plain.Deal([plain.Loan(*terms[:-1], share(terms[-1])) for terms in FIRST], like, 30)


def vasicek(p, factor, correlation=0.4):
    return special.ndtr((special.ndtri(p) - math.sqrt(correlation) * factor) / math.sqrt(1 - correlation))


def assert_same_cash(walked, scenario, slow):
    for name, paid in slow.paid.items():
        flows = walked.tranches[name]
        assert (flows.interest + flows.principal)[:, scenario] == pytest.approx(paid, abs=1e-8)
    assert walked.pool.purchased[:, scenario].sum() == pytest.approx(slow.purchased, abs=1e-8)
    assert walked.losses["clo/pool"][scenario] == pytest.approx(slow.loss, abs=1e-8)


def first_chunk(deal, model, scenarios=40):
    chunk = Chunk(st.simulate(deal, model, scenarios=scenarios, seed=3).plan, 0)
    return chunk.factors, next(iter(chunk.walk()))


@pytest.mark.parametrize("level", [False, True])
def test_every_payment_is_that_of_a_loan_by_loan_roll(level):
    factors, walked = first_chunk(managed(level), GAUSSIAN, 60)
    deals = [by_hand(lambda h, _, age, v=v: vasicek(-math.expm1(-h * age / 4), v), level) for v in factors[:, 0]]
    for scenario, slow in enumerate(deals):
        assert_same_cash(walked, scenario, slow)
    # The scenarios reach every branch.
    assert min(deal.incentive for deal in deals) == 0 < max(deal.incentive for deal in deals)
    assert min(deal.diverted for deal in deals) == 0 < max(deal.diverted for deal in deals)
    assert max(deal.balance["B"] for deal in deals) > 0


def test_a_projection_is_the_roll_at_the_expected_defaults():
    slow, flows = by_hand(lambda h, _, age: -math.expm1(-h * age / 4)), st.project(managed())
    for name, paid in slow.paid.items():
        table = flows[f"clo/{name}"]
        assert (table.interest + table.principal).tolist() == pytest.approx(paid, abs=1e-9)
    pool = flows["clo/pool"]
    assert (pool.purchased.sum(), pool.cost.sum()) == pytest.approx((slow.purchased, 0.98 * slow.purchased))
    assert pool.balance.tolist() == pytest.approx(
        (100 + (pool.purchased - pool.principal - pool.recovery - pool.loss).cumsum()).tolist(), abs=1e-9
    )


def test_under_a_cycle_each_vintage_meets_the_years_in_which_it_lives():
    factors, walked = first_chunk(managed(), st.CreditCycle(GAUSSIAN, 0, step=0.25), 8)
    for scenario, path in enumerate(factors):
        survival = {h: 1 - vasicek(-math.expm1(-h / 4), path) for h in (0.02, 0.03, 0.035, 0.05)}
        slow = by_hand(lambda h, start, age, survival=survival: 1 - survival[h][start : start + age].prod())
        assert_same_cash(walked, scenario, slow)


def test_a_users_copula_drives_the_purchases():
    @attrs.frozen
    class TwoStates(st.CopulaModel):
        def sample_factors(self, rng, size):
            return rng.choice([0.5, 1.5], (size, 1))

        def conditional_probability(self, p, factors):
            return p + (factors - 1) * p * (1 - p)

    factors, walked = first_chunk(managed(), TwoStates(), 6)
    for scenario, state in enumerate(factors[:, 0]):

        def given(hazard, start, age, state=state):
            p = -math.expm1(-hazard * age / 4)
            return p + (state - 1) * p * (1 - p)

        assert_same_cash(walked, scenario, by_hand(given))


def test_a_target_keeps_a_revolving_pool_at_its_size():
    deal = revolving(steps.Reinvest(loan(maturity=2, hazard=0, amortization="level"), until=3, target=0.9))
    flows = st.project(deal, curve=SAFE)
    assert flows["d/pool"].balance.iloc[:12].tolist() == pytest.approx([90] * 12)
    assert flows["d/A"].balance.iloc[11] == pytest.approx(75)
    assert deal.term == 5
    assert flows["d/pool"].balance.iloc[-1] == pytest.approx(0, abs=1e-9)


def test_a_pool_that_is_repaid_whole_is_bought_again():
    deal = revolving(steps.Reinvest(loan(maturity=1, hazard=0), until=2), pool=st.Pool([loan(100, 1, 0)]))
    flows = st.project(deal)
    assert flows["d/A"].principal.tolist() == pytest.approx([0] * 11 + [85])
    assert flows["d/pool"].interest.tolist() == pytest.approx([2] * 12)


def test_thin_excess_spread_ends_the_revolving_period_for_good():
    bought = steps.Reinvest(loan(maturity=2, hazard=0.3, amortization="level"), until=3)
    deal = revolving(steps.Trigger(steps.ExcessSpreadBelow(0, periods=3), then=[], otherwise=[bought], permanent=True))
    flows = st.project(deal)
    pool, note = flows["d/pool"], flows["d/A"]
    spread = (
        4 * (pool.interest - pool.loss - 0.01 * note.balance.shift(fill_value=85)) / pool.balance.shift(fill_value=100)
    )
    trips = int((spread.rolling(3).mean() < 0).argmax())
    assert 2 < trips < 11
    assert (pool.purchased > 0).tolist() == [period < trips for period in range(len(pool))]


def test_a_risk_transfer_is_replenished():
    def transfer(*replenish):
        slices = [st.Tranche("kept", share=0.9), st.Tranche("sold", share=0.1, coupon=0.09)]
        priority = st.Priority(
            interest=[steps.Premium("sold"), steps.Residual(retained=True)],
            principal=[steps.AllocateLosses(), *replenish, steps.Sequential(), steps.Residual(retained=True)],
        )
        return st.Deal("srt", st.Pool([loan(100, 1, recovery=0)]), slices, frequency=1, waterfall=priority)

    flows = st.project(transfer(steps.Reinvest(loan(maturity=1, recovery=0), until=2, target=1)))
    assert flows["srt/sold"].loss.tolist() == pytest.approx(-np.diff(100 * np.exp(-0.03 * np.arange(4))))


def test_a_users_step_buys_through_the_ledger():
    @attrs.frozen
    class BuyHalf(steps.Step):
        bought: st.Loan

        def apply(self, ledger):
            if ledger.period <= 8:
                ledger.buy(self.bought, ledger.cash() / 2, price=0.97)

    own = revolving(BuyHalf(loan()), maturity=7)
    built_in = revolving(steps.Reinvest(loan(), until=2, share=0.5, price=0.97), maturity=7)
    results = [st.simulate(deal, GAUSSIAN, scenarios=200, seed=1).loss_rates for deal in (own, built_in)]
    pd.testing.assert_frame_equal(*results)
    check_step(BuyHalf(loan()))
    with pytest.raises(StructraError, match="Give it a maturity"):
        revolving(BuyHalf(loan()))


def test_purchases_take_their_groups_terms():
    quick, slow = (
        st.Pool([loan(50, 1, 0)], name=name, prepayment=st.Prepayment.cpr(cpr))
        for name, cpr in (("quick", 0.5), ("slow", 0))
    )
    deal = revolving(steps.Reinvest(loan(hazard=0), until=0.25, group="quick"), pool=st.Pool([quick, slow]))
    pool = st.project(deal)["d/pool"]
    assert pool.balance.iloc[4] == pytest.approx(pool.purchased.iloc[0] * 0.5)
    with pytest.raises(StructraError, match="Give group="):
        revolving(steps.Reinvest(loan(), until=1), pool=st.Pool([quick, slow]))


def test_a_dated_deal_buys_until_a_date():
    dates = st.PaymentDates(closing="2027-01-15", first_payment="2027-04-15")
    dated = revolving(steps.Reinvest(loan(), until="2029-01-15", mature_by="2033-01-15"), payment_dates=dates)
    in_years = revolving(steps.Reinvest(loan(), until=2, mature_by=6))
    assert st.project(dated).summary().to_numpy() == pytest.approx(st.project(in_years).summary().to_numpy())


def test_bought_floaters_follow_the_paths_of_the_notes():
    rates = st.HullWhite(0.04, 0.1, 0.015)
    asset = loan(100, 1, 0, coupon=st.Floating(rates, 0.02))
    reinvest = steps.Reinvest(attrs.evolve(asset, balance=1), until=2)
    priority = st.Priority.clo(reinvest=reinvest)
    notes = [st.Tranche("A", share=0.9, coupon=st.Floating(rates, 0.02)), st.Tranche("B", share=0.1)]
    _, walked = first_chunk(st.Deal("d", st.Pool([asset]), notes, frequency=4, waterfall=priority), GAUSSIAN)
    assert walked.pool.interest[-1].std() > 0.2
    assert walked.tranches["A"].interest == pytest.approx(0.9 * walked.pool.interest)


def test_contributions_count_the_purchases():
    result = st.simulate(managed(borrowers=20), GAUSSIAN, scenarios=2_000, seed=1)
    table, summary = (
        st.contributions(result, "clo/pool", by="loan", level=0.9),
        result.summary(level=0.9).loc["clo/pool"],
    )
    assert table.expected_loss.sum() == pytest.approx(summary.expected_loss)
    assert table.es.sum() == pytest.approx(summary.es)
    assert table.expected_loss["clo/pool[purchases]"] > 0.01


def test_a_stress_reaches_the_purchases():
    def deal(hazard, recovery):
        return revolving(
            steps.Reinvest(loan(hazard=hazard, recovery=recovery), until=2), pool=st.Pool([loan(100, 1, 0)])
        )

    table = st.stress(
        deal(0.03, 0.5), GAUSSIAN, cases={"bad": st.Stress(hazard_multiplier=2, recovery=0.2)}, scenarios=500, seed=1
    )
    direct = st.stress(deal(0.06, 0.2), GAUSSIAN, cases={"same": st.Stress(hazard_multiplier=1)}, scenarios=500, seed=1)
    assert table.loc["bad"].expected_loss.tolist() == pytest.approx(direct.loc["same"].expected_loss.tolist())


def test_the_break_even_rate_applies_to_the_purchases():
    deal = managed()
    table = st.break_even(deal)
    rate = table.loc["clo/B"].iloc[0]
    for multiple, loses in ((0.99, False), (1.01, True)):
        hazard = -math.log1p(-rate * multiple)
        assert (by_hand(lambda _, start, age, h=hazard: -math.expm1(-h * age / 4)).balance["B"] > 1e-6) == loses


def test_sizing_counts_the_purchases():
    # With no coupons or recoveries, the pool's loss over three one-year vintages is known given the factor.
    yearly = loan(100, 1, coupon=0, recovery=0)
    notes = [st.Tranche("A", share=0.5), st.Tranche("B", share=0.5)]
    deal = st.Deal(
        "d", st.Pool([yearly]), notes, frequency=1, waterfall=st.Priority.clo(reinvest=steps.Reinvest(yearly, 2))
    )
    sized = st.size_tranches(deal, GAUSSIAN, default_probability={"d/A": 0.1}, step=0.001, scenarios=10_000, seed=1)
    error = math.sqrt(0.1 * 0.9 / 10_000)
    low, high = ((1 - vasicek(-math.expm1(-0.03), special.ndtri(0.1 + k * error))) ** 3 for k in (-4, 4))
    assert low - 0.001 < sized.summary().share["d/A"] < high


def test_a_cdo_holds_a_managed_deals_notes():
    clo = managed()
    cdo = st.Deal("cdo", st.Pool([clo["B"]]), [st.Tranche("all", share=1)], frequency=4)
    rates = st.simulate(cdo, GAUSSIAN, scenarios=500, seed=1).loss_rates
    assert rates["clo/B"].mean() > 0.01
    assert rates["cdo/pool"].tolist() == pytest.approx(rates["clo/B"].tolist())


def test_any_executor_and_a_replay_give_the_same():
    model = st.CreditCycle(GAUSSIAN, 0.6)
    alone = st.simulate(managed(borrowers=20), model, scenarios=8_000, seed=1, workers=1)
    with ProcessPoolExecutor(1) as executor:
        apart = st.simulate(managed(borrowers=20), model, scenarios=8_000, seed=1, executor=executor)
    pd.testing.assert_frame_equal(alone.loss_rates, apart.loss_rates, check_exact=True)
    worst = int(alone.loss_rates["clo/pool"].idxmax())
    assert alone.scenario(worst)["clo/pool"].loss.sum() == pytest.approx(100 * alone.loss_rates["clo/pool"].max())


def test_verbs_that_cannot_buy_refuse():
    class Coin(st.DefaultModel):
        def sample_defaults(self, rng, obligors, size):
            return st.DefaultSample(np.full((size, len(obligors)), np.inf))

    with pytest.raises(StructraError, match="buys loans.*no CopulaModel"):
        st.simulate(managed(borrowers=2), Coin(), scenarios=10)
    with pytest.raises(StructraError, match="buys loans"):
        st.loss_distribution(managed(), GAUSSIAN)
    with pytest.raises(StructraError, match="buys loans"):
        st.price(managed(), GAUSSIAN, discount=0.03)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: steps.Reinvest(loan(obligor="x", borrowers=1), 2), "obligor"),
        (lambda: steps.Reinvest("loan", 2), "a Loan"),
        (lambda: steps.Reinvest(loan(), math.nan), "until"),
        (lambda: steps.Reinvest(loan(), 2, price=99.5), "0.995"),
        (lambda: revolving(steps.Reinvest(loan(), 0.1)), "buys nothing"),
        (lambda: revolving(steps.Reinvest(loan(), "2030-01-01")), "payment_dates"),
        (lambda: revolving(steps.Reinvest(loan(), 1, mature_by=1)), "no time to run"),
        (lambda: revolving(steps.Reinvest(loan(), 1, cures=steps.CoverageBelow("A", 1.2))), "interest list"),
        (lambda: st.Priority.clo(oc=[1.2], diversion=1.1), "Give reinvest"),
    ],
)
def test_bad_terms(make, cause):
    with pytest.raises(StructraError, match=cause):
        make()


@pytest.mark.parametrize("dates", [None, st.PaymentDates(closing="2027-01-15", first_payment="2028-01-15")])
@pytest.mark.parametrize(("mature_by", "term"), [(12, 5), (5, 4), (4, 3), (3, 2)])
def test_a_deals_maturity_does_not_shorten_the_schedules_of_its_purchases(mature_by, term, dates):
    limit = f"{2027 + mature_by}-01-15" if dates else mature_by
    bought = steps.Reinvest(loan(hazard=0, coupon=0.0, amortization="level"), until=1, mature_by=limit)
    deal = revolving(bought, pool=st.Pool([loan(100, 1, 0)]), frequency=1, maturity=3, payment_dates=dates)
    assert st.project(deal)["d/pool"].principal.tolist() == pytest.approx([100, 100 / term, 100 - 100 / term])


def test_a_clean_up_call_counts_the_principal_that_is_about_to_be_reinvested():
    priority = st.Priority.clo(clean_up_call=0.1, reinvest=steps.Reinvest(loan(maturity=2, hazard=0), until=1))
    deal = revolving(pool=st.Pool([loan(95, 1, 0), loan(5, 4, 0)]), frequency=1)
    flows = st.project(attrs.evolve(deal, waterfall=priority))
    assert flows["d/pool"].purchased.tolist() == pytest.approx([95, 0, 0, 0])
    assert flows["d/B"].principal.tolist() == pytest.approx([0, 0, 15, 0])


def test_a_deal_that_does_not_buy_ends_with_its_pool():
    pool, never = st.Pool([loan(100, 2, 0.3)]), steps.Trigger(steps.LossAbove(0), otherwise=steps.Reinvest(loan(), 4))
    static, stopped = (st.project(revolving(*buys, pool=pool))["d/A"] for buys in ([], [never]))
    assert static.loss.iloc[-1] > 0
    pd.testing.assert_frame_equal(stopped.iloc[:8], static)
    assert stopped.shortfall.sum() == 0


@pytest.mark.parametrize("index", [0.01, 0.04, 0.12])
def test_excess_spread_counts_a_swap_whichever_way_it_pays(index):
    floating = st.Floating(st.FlatIndex(index))
    swap = steps.Swap("swap", notional="A", pay=0.04, receive=floating)
    revolve = steps.Trigger(steps.ExcessSpreadBelow(0, periods=1), otherwise=steps.Reinvest(loan(hazard=0), 1))
    priority = st.Priority(
        interest=[swap, steps.Interest(), steps.Residual()], principal=[revolve, steps.Sequential(), steps.Residual()]
    )
    deal = st.Deal("d", st.Pool([loan(100, 2, 0)]), [st.Tranche("A", share=0.9, coupon=floating)], waterfall=priority)
    ledger = st.project(deal).ledger
    assert ledger.ratio[ledger.payee == "excess spread"].iloc[0] == pytest.approx(0.08 - 0.9 * 0.04)


@pytest.mark.parametrize("borrowers", [1, 50, math.inf])
def test_contributions_add_up_where_a_pool_loses_more_than_its_first_balance(borrowers):
    bought = steps.Reinvest(loan(maturity=1, hazard=0.3, recovery=0), until=6, price=0.7)
    deal = revolving(bought, pool=st.Pool([loan(100, 1, 0.3, borrowers=borrowers)]), frequency=1)
    result = st.simulate(deal, GAUSSIAN, scenarios=500, seed=1)
    whole, parts = result.summary(0.9).loc["d/pool"], st.contributions(result, "d/pool", by="loan", level=0.9).sum()
    assert (parts.expected_loss, parts.es) == pytest.approx((whole.expected_loss, 1))


def test_a_cliff_ranks_the_years_in_which_the_purchases_are_at_risk():
    # Only the second year's factor can hurt this deal, so its loss rises with the rank, from bin to bin.
    deal = revolving(steps.Reinvest(loan(maturity=1, hazard=0.2), 1), pool=st.Pool([loan(100, 1, 0)]), frequency=1)
    result = st.simulate(deal, st.CreditCycle(GAUSSIAN), scenarios=2_000, seed=1)
    found, known = (st.cliff(result, ["d/B"], rank_by=by).curves for by in (None, -result.factors[1]))
    pd.testing.assert_frame_equal(found, known)


def test_a_step_that_asks_whether_it_may_buy_is_seen_to_buy():
    @attrs.frozen
    class Asks(steps.Step):
        bought: st.Loan

        def apply(self, ledger):
            if ledger.may_buy and ledger.period == 1:
                ledger.buy(self.bought)

    deal = revolving(Asks(loan(maturity=1)), pool=st.Pool([loan(100, 1, 0)]), frequency=1, maturity=2)
    assert st.project(deal)["d/pool"].purchased.tolist() == pytest.approx([100, 0])


def test_a_hurdle_with_no_fee_is_still_checked():
    with pytest.raises(StructraError, match="Priority.clo: hurdle is 12"):
        st.Priority.clo(hurdle=12)
    with pytest.warns(StructraWarning, match="hurdle is 0.1, but there is no fee"):
        assert st.Priority.clo(hurdle=0.1) == st.Priority.clo()
