"""Index tranches on standard dates."""

import itertools
import math

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import structra as st
from structra.pricing.losses.convolution import Outcomes
from tests.pricing import isda_cases as isda
from tests.pricing.markets import ITRAXX_QUOTES, POINTS, name
from tests.real_terms import DATES

TRADED, MODEL = isda.USD_DATE, st.GaussianCopula(0.3)
CURVE = st.CreditCurve.from_hazard({2: 0.03, 5: 0.08})
LEGS = ["expected_loss", "annuity", "protection", "upfront"]


def index(pool=None, points=(0.05, 0.15), label="index", **terms):
    pool = st.Pool.repeat(name(CURVE), 20) if pool is None else pool
    return st.Deal.synthetic(label, pool, points=points, **{"trade_date": TRADED, "maturity": 5} | terms)


def priced(deal, model=MODEL, **terms):
    return st.price(deal, model, **{"discount": isda.USD, "running": 0.05} | terms)


def test_an_index_rolls_twice_a_year_and_covers_its_names_to_the_end():
    deal = index(trade_date="2007-01-31")
    assert deal.term == (pd.Timestamp("2011-12-20") - pd.Timestamp("2007-01-31")).days / 365
    flows = st.project(index())["index/pool"]
    assert list(flows.index[[0, -1]].astype(str)) == ["2009-06-22", "2014-06-20"]
    assert flows.defaults.sum() == pytest.approx(200 * CURVE.default_probability(1856 / 365))
    longer = index(st.Pool.repeat(name(CURVE, maturity=10), 20), maturity="2014-06-20")
    np.testing.assert_allclose(priced(longer)[LEGS], priced(index())[LEGS], rtol=1e-12)


@pytest.mark.parametrize("method", ["exact", "large_pool"])
@pytest.mark.parametrize("points", [[1], [0.03, 0.3, 0.8]])
def test_the_tranches_add_up_to_markits_upfront(method, points):
    terms = {"trade_date": TRADED, "recovery": 0.4, "discount": isda.USD}
    curve = st.bootstrap_cds({"2016-06-20": 0.1}, **terms)
    deal = index(st.Pool.repeat(name(curve, maturity=7), 20), points, maturity=7)
    upfront = priced(deal, running=0.01, method=method, tolerance=1e-6).upfront @ np.diff(np.union1d([0, 1], points))
    # Tranches take defaults at mid-period, which is early by hazard × period² / 12, worth that × rate of protection.
    bias = 0.17 * 0.25**2 / 12 * (0.03 * 0.4 + 0.01 * 0.7)
    assert upfront == pytest.approx(isda.MARKIT_UPFRONTS["2016-06-20"][3] / 1e7, abs=2 * bias)


def test_against_a_binomial_by_hand():
    """Ten names that recover 70%, so that losses and recoveries both reach the middle tranche."""
    curve, edges = st.CreditCurve.from_hazard(0.9), [0, 0.1, 0.6, 1]
    deal = index(st.Pool.repeat(name(curve, recovery=0.7), 10), edges[1:], maturity=0.5)
    # Days from the trade, on 21 May: accrual from 20 March; coupons on 22 June, 21 September and 21 December.
    starts, last_days, paid, share = (
        np.array([-62, 32, 123]),
        np.array([0, 31, 122, 213]),
        [32, 123, 214],
        np.arange(11) / 10,
    )
    chances = stats.binom.pmf(np.arange(11), 10, curve.default_probability(last_days / 365)[:, None])
    middles = (last_days[:-1] + last_days[1:]) / 2
    at_middle, at_end = (np.exp(-0.04 * (np.array(days) - 5) / 365) for days in (middles, paid))
    table = priced(deal, st.GaussianCopula(0), discount=0.04)
    for (low, high), row in zip(itertools.pairwise(edges), table.itertuples(), strict=True):
        lost = chances @ np.clip(0.3 * share - low, 0, high - low) / (high - low)
        left = 1 - lost - chances @ np.clip(0.7 * share - (1 - high), 0, high - low) / (high - low)
        annuity = (
            left[1:] * (last_days[1:] + 1 - starts) @ at_end - np.diff(left) * (middles - starts + 1.5) @ at_middle
        )
        assert row.annuity == pytest.approx((annuity - 63) / 360, rel=1e-10)
        assert row.protection == pytest.approx(np.diff(lost) @ at_middle, rel=1e-10)


def mixed_pool(**terms):
    names = [name(CURVE, balance=5 + i, sector="ab"[i % 2], **terms) for i in range(10)]
    shared = name(st.CreditCurve.from_sda(3000), age=2, obligor="twice", sector="a", maturity=9, coupon=0.05)
    return st.Pool([st.Pool(names), st.Pool([shared, attrs.evolve(shared, recovery=0.8)])])


def lines(borrowers):
    return st.Pool([name(CURVE, balance=200, borrowers=borrowers), name(CURVE, recovery=0.1)])


CASES = {
    "like names": (index(), MODEL),
    "groups, obligors and ages": (index(mixed_pool(), [0.05, 0.3, 0.8]), st.StudentTCopula(0.3, 5)),
    "sectors": (index(mixed_pool(), [0.05, 0.8]), st.SectorCopula(0.2, {"a": 0.5, "b": 0.3})),
    "random recoveries": (
        index(st.Pool.repeat(name(CURVE, recovery=st.BetaRecovery(0.4, 0.25)), 6), [0.1, 0.8]),
        MODEL,
    ),
    "many random recoveries": (
        index(st.Pool.repeat(name(CURVE, recovery=st.BetaRecovery(0.4, 0.2)), 30), [0.1, 0.8]),
        MODEL,
    ),
    "state recoveries": (index(mixed_pool(recovery=st.StateRecovery(0.5)), [0.1, 0.8]), MODEL),
    "a large line": (index(lines(5000), [0.1, 0.8]), MODEL),
    "a granular line": (index(lines(math.inf), [0.1, 0.8]), MODEL),
    "one period": (index(points=[0.02, 0.99], maturity="2009-06-20"), MODEL),
}


@pytest.mark.parametrize("case", CASES)
def test_simulation_agrees(case):
    deal, model = CASES[case]
    exact = priced(deal, model, tolerance=1e-3)
    simulated = priced(deal, model, method="simulation", scenarios=40_000, seed=1)
    for leg in LEGS:
        allowed = 4 * simulated[f"{leg}_error"] + exact[f"{leg}_error"] + 1e-9
        assert ((simulated[leg] - exact[leg]).abs() <= allowed).all(), leg


@pytest.mark.parametrize("case", ["sectors", "many random recoveries", "state recoveries", "a large line"])
def test_a_senior_that_recoveries_cannot_exhaust_is_the_sum_of_its_parts(case):
    """The whole needs only the mean recovery, and the parts its distribution."""
    deal, model = CASES[case]
    whole, parts = (priced(index(deal.pool, points), model, tolerance=1e-3) for points in ([0.05], [0.05, 0.8]))
    sizes = np.array([0.75, 0.2]) / 0.95
    allowed = whole.annuity_error.iloc[1] + parts.annuity_error[1:] @ sizes + 1e-9
    assert whole.annuity.iloc[1] == pytest.approx(parts.annuity[1:] @ sizes, abs=allowed)


def test_recoveries_are_left_unconvolved_only_where_they_cannot_count():
    """Every name defaults, and recovers all or nothing."""
    outcomes = Outcomes(np.ones((1, 1, 1)), np.array([[[[0.0, 1.0]]]]), np.array([125]))
    skipped = [level for level in range(126) if not outcomes.may_pass(level)]
    assert skipped[0] < 120
    assert stats.binom.sf(skipped[0], 125, 0.5) < 1e-16


def test_a_certain_default_is_simulated_exactly():
    """Too small to show through noise: the premium stops at mid-period on what is recovered, in the last one too."""
    names = [name(st.CreditCurve.from_cumulative({end - 0.01: 0, end: 1})) for end in (0.05, 2.2, 5.05)]
    deal = index(st.Pool([*names, name(st.CreditCurve.from_hazard(0))]), [0.2, 0.75])
    simulated = priced(deal, method="simulation", scenarios=10, seed=1)
    np.testing.assert_allclose(simulated[LEGS], priced(deal)[LEGS], atol=1e-10)


def test_a_deal_that_holds_half_of_another_has_its_price():
    inner = index(points=[0.1, 0.95])
    outer = index(st.Pool([0.5 * inner[part] for part in ("0-10", "10-95", "95-100")]), [0.1, 0.95], "outer")
    run = {"method": "simulation", "scenarios": 2000, "seed": 1}
    np.testing.assert_allclose(priced(outer, **run).protection, priced(inner, **run).protection, rtol=1e-9)
    np.testing.assert_allclose(priced(outer, **run).annuity, priced(inner, **run).annuity, rtol=1e-9)


@pytest.mark.parametrize("points", [[0.05, 0.15], [0.05, 0.9]])
def test_name_sensitivities_against_repricing(points):
    flat = name(st.CreditCurve.from_hazard(0.04))
    deal, rest = index(st.Pool.repeat(flat, 10), points), [flat] * 9
    risks = st.name_sensitivities(deal, MODEL, discount=isda.USD, running=0.05, tolerance=1e-6).xs(0, level="name")
    sizes, today = np.array(deal.balances[::-1]), priced(deal, tolerance=1e-8).upfront.to_numpy()
    wider = index(st.Pool([name(st.CreditCurve.from_hazard(0.04 + 1e-4 / 0.6)), *rest]), points)
    np.testing.assert_allclose(risks.spread_delta, sizes * (today - priced(wider, tolerance=1e-8).upfront), rtol=1e-4)
    # After the default, 6 is paid, and the pool runs from 6 to 96: the first tranche is gone.
    after = index(st.Pool(rest), [(100 * points[1] - 6) / 90])
    left = np.append(0, priced(after, tolerance=1e-8).upfront.to_numpy() * after.balances[::-1])
    np.testing.assert_allclose(risks.jump_to_default, sizes * today - left - [5, 1, 0], rtol=1e-5)


def quotes_of(table):
    return [st.Quote(node, spread=0.05, upfront=upfront) for node, upfront in table.upfront.items()]


def test_correlations_come_back_from_clean_upfronts():
    deal, skew = index(), {0.05: 0.25, 0.15: 0.35}
    flat = st.implied_correlations(deal, quotes_of(priced(deal))[:2], discount=isda.USD)
    np.testing.assert_allclose(flat[["compound", "base"]], 0.3, atol=1e-4)
    table = st.price_from_base_correlations(deal, skew, discount=isda.USD, running=0.05)
    np.testing.assert_allclose(
        st.implied_correlations(deal, quotes_of(table)[:2], discount=isda.USD).base, [0.25, 0.35], atol=1e-3
    )
    level = st.price_from_base_correlations(deal, dict.fromkeys(skew, 0.3), discount=isda.USD, running=0.05)
    np.testing.assert_allclose(level[LEGS], priced(deal)[LEGS], atol=1e-4)


def test_an_implied_copula_reprices_every_tranche():
    deal = index(st.Pool.repeat(name(st.CreditCurve.from_hazard(0.01)), 125), POINTS)
    market = priced(deal, st.ImpliedCopula([0.4, 1.5, 8], [0.75, 0.2, 0.05]))
    fit = st.fit_implied_copula(deal, quotes_of(market), discount=isda.USD)
    np.testing.assert_allclose(priced(fit.deal, fit.model).upfront - market.upfront, fit.residuals, atol=1e-6)
    assert (fit.residuals.abs() < 0.5e-4 * market.annuity).all()


def test_a_fit_with_falling_recovery_meets_the_itraxx_quotes_and_keeps_the_index_spread():
    curve = st.bootstrap_cds({"2011-12-20": 0.0023}, trade_date="2007-01-31", recovery=0.4, discount=0.03)
    deal = index(st.Pool.repeat(name(curve), 125), POINTS, trade_date="2007-01-31")
    fit = st.fit_implied_copula(deal, ITRAXX_QUOTES, discount=0.03, recovery=st.StateRecovery(0.4))
    table, sizes = priced(fit.deal, fit.model, discount=0.03), np.diff([0, *POINTS])
    assert table.upfront.iloc[0] == pytest.approx(0.1034, abs=0.5e-4 * table.annuity.iloc[0])
    np.testing.assert_allclose(table.spread[1:5], [quote.spread for quote in ITRAXX_QUOTES[1:]], rtol=0, atol=0.5e-4)
    assert table.protection @ sizes / (table.annuity @ sizes) == pytest.approx(0.0023, abs=1e-7)


def test_names_from_a_tape_in_a_deal_file(tmp_path):
    (tmp_path / "names.csv").write_text("Ticker,3Y,5Y,Recovery\nINVENTED,700,1000,0.4\n")
    (tmp_path / "index.toml").write_text(
        'format = 1\n[tapes.names]\npath = "names.csv"\nunits = { spreads = "bp" }\nbalance = 10\nmaturity = 5\n'
        "discount = 0.03\ntrade_date = 2009-05-21\nrunning = 0.05\n"
        '[[deals]]\nname = "index"\ntape = "names"\npoints = [0.1]\ntrade_date = 2009-05-21\nmaturity = 5\n'
    )
    (deal,) = st.read_deal_file(tmp_path / "index.toml").deals
    terms = {"trade_date": TRADED, "maturity": [3, 5], "running": 0.05, "recovery": 0.4, "discount": 0.03}
    np.testing.assert_allclose(st.price_cds(deal.pool.loans[0].curve, **terms).quoted_spread, [0.07, 0.1])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"trade_date": TRADED}, "trade_date= is for CDS spreads"),
        ({"trade_date": "soon"}, "must be a date"),
        ({"running": 0.01}, "no trade_date"),
        ({"trade_date": TRADED, "running": 100}, "running is 100"),
    ],
)
def test_a_tapes_refusals(terms, message, tmp_path):
    (tmp_path / "loans.csv").write_text("Balance,Recovery\n10,0.4\n")
    with pytest.raises(st.StructraError, match=message):
        st.read_tape(tmp_path / "loans.csv", maturity=5, hazard=0.01, **terms)


def test_one_name_under_two_trade_dates_is_questioned():
    pool = st.Pool([name(CURVE, obligor="shared")])
    with pytest.warns(st.StructraWarning, match="365 days apart"):
        st.simulate([index(pool), index(pool, label="later", trade_date="2010-05-21")], MODEL, scenarios=10, seed=1)


def test_from_a_deal_file(tmp_path):
    quoted = "swap_rates = { 2 = 0.012, 5 = 0.024 }, deposit_rates = { '0.0833' = 0.003 }"
    rates = f"{{ {quoted}, trade_date = 2009-05-21, frequency = 2 }}"
    terms = f"running = 0.01, trade_date = 2009-05-21, recovery = 0.4, discount = {rates}"
    loans = "".join(
        f"[[deals.loans]]\ncount = 5\nbalance = 10\nmaturity = 5\nrecovery = 0.4\ncurve = {{ {quotes}, {terms} }}\n"
        for quotes in ("cds_spreads = { 3 = 0.01, 5 = 0.02 }", "cds_upfronts = { 2014-06-20 = 0.1 }")
    )
    path = tmp_path / "index.toml"
    path.write_text(
        f'format = 1\n[[deals]]\nname = "index"\npoints = [0.05, 0.15]\ntrade_date = 2009-05-21\nmaturity = 5\n{loans}'
    )
    discount = st.DiscountCurve.from_swap_rates(
        {2: 0.012, 5: 0.024}, deposit_rates={1 / 12: 0.003}, trade_date=TRADED, frequency=2
    )
    same = {"running": 0.01, "trade_date": TRADED, "recovery": 0.4, "discount": discount}
    curves = st.bootstrap_cds({3: 0.01, 5: 0.02}, **same), st.bootstrap_cds(upfronts={5: 0.1}, **same)
    assert list(st.read_deal_file(path).deals) == [index(st.Pool([name(curve) for curve in curves for _ in range(5)]))]


def test_the_loss_distribution_runs_to_the_standard_maturity():
    for deal in (index(), index(maturity="2014-06-20", pool=st.Pool.repeat(name(CURVE, maturity=6), 20))):
        losses = st.loss_distribution(deal, MODEL)
        assert losses.probability @ losses.index == pytest.approx(0.6 * CURVE.default_probability(1856 / 365), rel=1e-5)
        with pytest.raises(st.StructraError, match="past the maturity"):
            st.loss_distribution(deal, MODEL, horizon=5.5)


def holder(**terms):
    return index(st.Pool([index()["5-15"]]), label="outer", **terms)


def rated_only(deal):
    result = st.simulate(deal, MODEL, scenarios=10, seed=1)
    return st.ratings_only(result, MODEL, recovery=0.4, ratings={"index/5-15": "Ba"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: index(maturity=None), "no maturity"),
        (lambda: index(maturity=7), "to 2016-06-20, but the loan at position 0 has a maturity of 5 years. Give it 7"),
        (lambda: index(maturity="2014-06-20"), "Give it 5.09 or more"),
        (lambda: index(frequency=12), "pay quarterly"),
        (lambda: index(trade_date="21/05/2009"), "must be a date"),
        (lambda: index(st.Pool([name(CURVE, amortization="linear")])), "has amortization"),
        (lambda: index(st.Pool([name(CURVE, balloon_default=0.1)])), "has balloon_default"),
        (lambda: index(st.Pool([name(CURVE)], recovery_lag=0.25)), "has recovery_lag"),
        (lambda: index(st.Pool([st.Pool([name(CURVE)], prepayment=st.Prepayment.cpr(0.1))])), "has prepayment"),
        (lambda: attrs.evolve(index(), payment_dates=DATES), "Keep one"),
        (lambda: attrs.evolve(index(trade_date=None), trade_date=TRADED), "Pass the trade_date to Deal.synthetic"),
        (lambda: attrs.evolve(index(), tranches=[st.Tranche("all", share=1, coupon=0.01)]), "has a coupon"),
        (lambda: holder(trade_date=None, maturity=None), "it has no trade_date"),
        (lambda: holder(maturity=7), "does not share those dates"),
        (lambda: index(st.Pool([index(trade_date=None)["5-15"]]), label="outer"), "does not share those dates"),
        (lambda: priced(index(), settlement="period_end"), "Leave settlement out"),
        (lambda: st.bond_analytics(st.project(index()), settlement="2009-06-01"), "is a swap"),
        (lambda: st.decrement_table(index(), [100], "psa"), "has prepayment"),
        (lambda: st.yield_table(index(), "5-15", [100], "psa", prices=1), "has prepayment"),
        (lambda: rated_only(holder()), "is a swap"),
        (lambda: st.horizon_risk(index(), MODEL, rates=0.03, horizon=1, method="exact"), "has the trade_date"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(st.StructraError, match=message):
        call()
