import attrs
import numpy as np
import pandas as pd
import pytest

import structra as st
from tests.cases import assert_within_errors, base_case, loan, tranches, unlike_frame, whole

GAUSSIAN = st.GaussianCopula(0.2)
RATES = st.HullWhite(discount=0.05, mean_reversion=0.1, volatility=0.02)


def run(deals, model=GAUSSIAN, **options):
    return st.simulate(deals, model, **{"scenarios": 4000, "seed": 1} | options)


def mixed_pool(seed=0, **terms):
    """Two sets of like loans, which are drawn as counts, and some unlike ones."""
    like = pd.DataFrame({"balance": [0.5] * 80 + [0.3] * 80, "hazard": 0.04})
    frame = pd.concat([like, unlike_frame(20, seed)], ignore_index=True)
    frame["sector"] = np.resize(["farms", "mines", "shops"], len(frame))
    frame["state"] = np.resize(["NY", None, "TX", "TX"], len(frame))
    frame["obligor"] = [None] * 176 + ["acme", "acme", "bolt", "bolt"]
    frame.loc[176:, ["hazard", "sector"]] = 0.05, "mines"
    return st.Pool.from_frame(frame, **{"maturity": 5, "recovery": 0.4} | terms)


def cdo_squared():
    """Shared deals, two tranches of one deal, a pool with loans beside its holdings, coupons and a priority."""
    notes = [st.Tranche("senior", share=0.8, coupon=0.03), st.Tranche("mezzanine", share=0.1, coupon=0.06)]
    first = st.Deal("first", mixed_pool(coupon=0.05, amortization="level", recovery_lag=1), notes, frequency=1)
    pool = mixed_pool(1, coupon=0.05, recovery=st.BetaRecovery(0.4, 0.2))
    second = st.Deal("second", pool, notes, frequency=1, waterfall=st.Priority.sequential())
    assets = [0.5 * first["mezzanine"], second["mezzanine"], 0.1 * second["senior"], loan(balance=3, sector="banks")]
    inner = st.Deal("inner", st.Pool(assets), tranches(0.5, 0.3, 0.2), frequency=1)
    return st.Deal("outer", st.Pool([inner["mezzanine"], 0.5 * first["mezzanine"]]), notes, frequency=1)


@pytest.mark.parametrize("measure", [None, st.FactorShift(-1.5)])
@pytest.mark.parametrize(
    ("node", "by", "level"),
    [
        ("outer/senior", "pool", 0.99),
        ("outer/mezzanine", "sector", 0.95),
        ("inner/pool", "obligor", 0.9),
        ("first/senior", "state", 0.5),
        ("second/mezzanine", "loan", 0.99),
    ],
)
def test_contributions_add_up_to_the_summary(node, by, level, measure):
    result = run(cdo_squared(), measure=measure, scenarios=2000)
    table, total = st.contributions(result, node, by=by, level=level), result.summary(level).loc[node]
    assert table["expected_loss"].sum() == pytest.approx(total["expected_loss"], rel=1e-9)
    assert table["es"].sum() == pytest.approx(total["es"], rel=1e-8)
    assert total["expected_loss"] > 0
    assert table.notna().all(axis=None)


@pytest.mark.parametrize("measure", [None, st.FactorShift(-1.5)])
def test_pools_share_a_cdos_loss_in_proportion_to_what_their_tranches_lost(measure):
    rmbs = [st.Deal(f"rmbs{i}", mixed_pool(i, recovery=0.3 + 0.1 * i), tranches(), frequency=1) for i in range(3)]
    cdo = st.Deal("cdo", st.Pool([0.3 * (i + 1) * deal["mezzanine"] for i, deal in enumerate(rmbs)]), tranches())
    result = run(cdo, measure=measure)
    rates, weights = result.loss_rates, result.weights
    lost = pd.DataFrame({held.deal.node("pool"): held.balance * rates[held.node] for held in cdo.pool.holdings})
    parts = lost.div(lost.sum(axis=1), axis=0).fillna(0).mul(rates["cdo/senior"] * weights, axis=0)
    table = st.contributions(result, "cdo/senior", level=0.8).loc[lost.columns]
    np.testing.assert_allclose(table["expected_loss"], parts.mean(), rtol=1e-9)
    np.testing.assert_allclose(table["expected_loss_error"], parts.sem(), rtol=1e-7)
    worst = rates["cdo/senior"].sort_values(ascending=False).index
    before = weights[worst].cumsum() - weights[worst]
    in_tail = ((0.2 * 4000 - before) / weights[worst]).clip(0, 1)
    # Only the order of the few scenarios that tie at the VaR is open.
    np.testing.assert_allclose(table["es"], parts.mul(in_tail, axis=0).mean() / 0.2, rtol=1e-3)


def test_a_pools_expected_loss_by_group_is_each_groups_own():
    deal = whole(mixed_pool(), frequency=1)
    frame = deal.pool.to_frame()
    exact = frame["balance"] * 0.6 * (1 - np.exp(-5 * frame["hazard"])) / deal.pool.balance
    result = run(deal)
    names = pd.Series([f"deal/pool[{row}]" for row in frame.index])
    groups = {"state": frame["state"].fillna("missing"), "obligor": frame["obligor"].fillna(names), "loan": names}
    for by, labels in groups.items():
        table = st.contributions(result, "deal/pool", by=by)
        assert table.index[-1] == "no default"
        assert table["expected_loss"][:-1].is_monotonic_decreasing
        expected = exact.groupby(labels).sum()[table.index[:-1]]
        assert_within_errors(table["expected_loss"][:-1], expected, table["expected_loss_error"][:-1])
        np.testing.assert_allclose(table["balance"][:-1], frame["balance"].groupby(labels).sum()[table.index[:-1]])


def test_one_group_has_the_summarys_errors():
    result = run(st.Deal("deal", mixed_pool(), tranches(), frequency=1), measure=st.FactorShift(-1.0))
    columns = ["expected_loss", "expected_loss_error", "es", "es_error"]
    for node in ("deal/pool", "deal/senior", "deal/mezzanine"):
        row = st.contributions(result, node, level=0.9).iloc[0]
        np.testing.assert_allclose(row[columns], result.summary(0.9).loc[node, columns], rtol=1e-6)


def test_errors_match_the_spread_over_seeds():
    pool = st.Pool([*[loan(sector="many")] * 60, loan(balance=12, sector="one")])
    results = (run(whole(pool, frequency=1), scenarios=2000, seed=seed) for seed in range(50))
    tables = pd.concat(st.contributions(result, "deal/all", by="sector", level=0.9) for result in results)
    for sector in ("many", "one"):
        for name in ("expected_loss", "es"):
            ratio = tables.loc[sector, name].std() / tables.loc[sector, f"{name}_error"].mean()
            assert abs(np.log(ratio)) < 4 / np.sqrt(2 * 49), (sector, name)


def test_a_coupon_shortfall_has_its_own_row_through_every_layer():
    notes = [st.Tranche("senior", share=0.5, coupon=0.04), st.Tranche("equity", share=0.5)]
    short = st.Deal("short", st.Pool.repeat(loan(recovery=0.0), 20), notes, frequency=1)
    result = run(whole(st.Pool([short["equity"]]), "cdo", frequency=1))
    # With no income, five coupons of 2% of the pool come out of an equity of 50%.
    for node in ("short/equity", "cdo/all"):
        table = st.contributions(result, node)
        assert list(table.loc["no default", ["expected_loss", "es"]]) == pytest.approx([0.2, 0.2])
        assert table.loc["short/pool", "expected_loss"] > 0.2


def test_a_shortfall_that_rates_cause_is_no_default():
    notes = [st.Tranche("senior", share=0.9, coupon=st.Floating(RATES, 0.0)), st.Tranche("equity", share=0.1)]
    deal = st.Deal("deal", st.Pool.repeat(loan(coupon=0.05), 20), notes, frequency=1)
    safe = attrs.evolve(deal, pool=st.Pool.repeat(loan(coupon=0.05, curve=st.CreditCurve.from_hazard(0)), 20))
    table, total = st.contributions(run(safe), "deal/equity"), run(safe).summary().loc["deal/equity"]
    assert list(table["expected_loss"]) == pytest.approx([0, total["expected_loss"]])
    row = st.contributions(run(deal), "deal/equity").loc["no default"]
    assert 0 < row["expected_loss"] <= total["expected_loss"] + 1e-12


def test_a_gain_on_collateral_counts_for_a_pool_and_as_no_loss_for_a_tranche():
    curve = st.QuadraticGaussianIntensity(y0=0.0, alpha=0.5, beta=0.0, kappa=1.0, sigma=0.1)
    asset = st.Collateral(value=0.5, fraction=1, drift=0, volatility=0.01, correlation=0)
    loans = [
        loan(maturity=1, curve=curve, recovery=attrs.evolve(asset, value=value), sector=sector)
        for sector, value in (("under", 0.5), ("over", 1.4))
    ]
    model = st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.3)
    result = run(whole(st.Pool(loans * 3), frequency=1), model)
    for node in ("deal/all", "deal/pool"):
        table, total = st.contributions(result, node, by="sector"), result.summary().loc[node]
        assert table["expected_loss"].sum() == pytest.approx(total["expected_loss"])
        assert table["es"].sum() == pytest.approx(total["es"])
        assert table.loc["no default", "expected_loss"] == pytest.approx(0, abs=1e-12)
        assert np.sign(table.loc["over", "expected_loss"]) == (-1 if node == "deal/pool" else 0)


def test_the_table_does_not_depend_on_what_was_kept_or_on_workers():
    cdo = base_case(2, 50)
    table = st.contributions(run(cdo), "cdo/mezzanine", workers=1)
    for options in ({"track": "rmbs0/pool"}, {"summary_only": True}):
        again = st.contributions(run(cdo, **options), "cdo/mezzanine", workers=2)
        pd.testing.assert_frame_equal(again, table, check_exact=True)


def test_bad_arguments_are_refused():
    result = run(whole(mixed_pool(), frequency=1), scenarios=100)
    for node, options, message in [
        ("deal/al", {}, 'Did you mean "deal/all"'),
        ("deal/all", {"by": "stat"}, 'Did you mean "state"'),
        ("deal/all", {"by": "rating"}, "no loan beneath this node has"),
        ("deal/all", {"by": ["state"]}, "one column's name"),
        ("deal/all", {"level": 99}, "level is 99"),
    ]:
        with pytest.raises(st.StructraError, match=message):
            st.contributions(result, node, **options)
    with pytest.raises(st.StructraError, match="names another row"):
        st.contributions(run(whole(st.Pool([loan(sector="no default")])), scenarios=10), "deal/all", by="sector")
