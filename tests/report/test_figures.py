"""The report's numbers, by hand and against the verbs that give them."""

import attrs
import numpy as np
import pandas as pd
import pytest

import structra as st
from structra import steps
from structra.report import replay
from structra.report.charts import ratio_paths
from structra.report.ranks import loss_layers
from tests.cases import loan, tranches
from tests.report.pages import MODEL, PYTHON, report, shows, small_clo


def test_a_small_deal_by_hand(tmp_path):
    """A fifth of 100 defaults and recovers half. The other 80 pays 8 of interest, so A gets 4 and the equity 4 + 10."""
    pool = st.Pool([loan(balance=100, maturity=1, coupon=0.1, curve=st.CreditCurve.from_annual_default_rate(0.2))])
    notes = [st.Tranche("A", share=0.8, coupon=0.05), st.Tranche("equity", share=0.2)]
    deal = st.Deal("d", pool, notes, frequency=1, waterfall=st.Priority.clo(oc=[1.1]))
    page = report(st.project(deal), tmp_path, price_paid={"d/equity": 0.5}, date="2027-03-05")
    assert "5 March 2027" in page.sections[""]
    senior = page.table("Capital structure")["A"]
    assert shows(senior.pop("Yield"), 2 * (1.05**0.5 - 1))
    # A is whole while 100 − 50 d covers 80. With the test failed, the interest beyond its coupon, 6 − 10 d, helps.
    assert shows(senior.pop("Break-even default rate"), 26 / 60)
    assert list(senior.values()) == ["A", "80 | 80.0% of pool", "5%", "20.00%", "1.00", "0.00%"]
    assert "Bought at 50% of par, equity returns 40.0% a year" in page.sections["Conclusion"]
    assert "The pool of d loses 10.00% of its balance" in page.sections["Conclusion"]
    test = page.table("Coverage tests")["Overcollateralisation of A"]
    assert (test["Limit"], test["When first tested"], test["Fails on"]) == ("at least 110%", "112.50%", "no date")


@pytest.mark.parametrize(
    "options", [{}, {"measure": st.FactorShift(-1), "summary_only": True}], ids=["plain", "weighted"]
)
def test_a_simulation_has_the_figures_of_the_verbs(options, tmp_path):
    result = st.simulate(small_clo(), MODEL, scenarios=8000, seed=1, **options)
    scale, paid = st.RatingScale.from_rating_factors(), {"clo/A": 1.0, "clo/B": 0.95, "clo/equity": 0.8}
    page = report(result, tmp_path, level=0.9, price_paid=paid, rating_scale=scale)
    summary, each = result.summary(0.9), st.bond_analytics(result, price=paid)
    means, ratings = st.bond_analytics(result.flows, price=paid), st.implied_ratings(result, rating_scale=scale)
    late = (each["shortfall"] + each["deferral"] > 0).mul(result.weights if not options else weights_of(result), axis=0)
    for name in "AB":
        node, cells = f"clo/{name}", page.table("Capital structure")[name] | page.table("Losses")[name]
        figures = {"Chance of loss": "default_probability", "Expected loss": "expected_loss", "ES 90%": "es"}
        for heading, column in (figures | {"VaR 90%": "var"}).items():
            value, _, error = cells[heading].partition(" | ±")
            assert shows(value, summary[column][node]) and shows(error or "0.00", summary[f"{column}_error"][node])
        assert shows(cells["Life, years"], means.summary()["wal"][node], 1)
        assert shows(cells["Yield"], means.summary()["bond_yield"][node])
        assert shows(cells["Break-even default rate"], st.break_even(result.deals)["annual_default_rate"][node])
        assert cells["Implied rating"].partition(" | ")[0] == ratings["rating"][node]
        assert shows(cells["Chance of late interest"], late[node].mean())
    assert late["clo/B"].mean() > 0
    returns, shown = each.returns().loc["clo/equity"], page.table("The equity's return")
    for row, column in zip(
        shown.values(), ["irr_5%", "irr_50%", "irr_95%", "irr", None, "loss_probability"], strict=True
    ):
        assert shows(row[""], returns[column] if column else means["irr"]["clo/equity"][0])
    assert f"returns a median of {returns['irr_50%']:.1%} a year" in page.sections["Conclusion"]
    assert f"is B: its chance of losing principal is {summary['default_probability']['clo/B']:.2%}" in page.text
    assert f"{summary['expected_loss']['clo/equity']:.2%}" not in page.text
    assert ("effective sample size" in page.text) == bool(options)
    assert not PYTHON.search(page.text)


def weights_of(result):
    return st.simulate(result.deals, MODEL, scenarios=result.scenarios, seed=1, measure=result.measure).weights


def test_tests_fail_as_often_as_the_scenarios_ledgers_say(tmp_path):
    """Two triggers on one ratio are told apart, and a test in a branch counts only where that branch runs."""
    inner = steps.Trigger([steps.LossAbove(0.05), steps.LossAbove(0.15)], then=[steps.OCTest("B", 1.1)])
    waterfall = st.Priority(
        interest=[steps.Interest(), inner, steps.Residual()], principal=small_clo().waterfall.principal
    )
    deal = attrs.evolve(small_clo(), waterfall=waterfall)
    result = st.simulate(deal, MODEL, scenarios=60, seed=2, measure=st.FactorShift(-0.5))
    ledgers = pd.concat({number: result.scenario(number).ledger for number in range(60)}, names=["scenario"])
    tests = ledgers.query("kind == 'test'").reset_index()
    tests["place"] = tests.groupby(["scenario", "period"]).cumcount()
    tests["weight"] = ~tests["passed"].astype(bool) * result.weights.to_numpy()[tests["scenario"]] / 60
    shown = report(result, tmp_path).table("Coverage tests")
    assert list(shown) == ["Cumulative loss at 5%", "Cumulative loss at 15%", "Overcollateralisation of B"]
    for row, (_, own) in zip(shown.values(), tests.groupby("place"), strict=True):
        by_date = own.groupby("period")["weight"].sum()
        assert by_date.max() > 0 and shows(row["Ever fails"], own.groupby("scenario")["weight"].max().sum())
        assert row["Fails most often"] == f"year {by_date.idxmax()} | {by_date.max():.1%} of scenarios"


def test_a_ratio_through_time_is_its_median_and_its_worst_twentieth():
    ratios = np.array([np.arange(1.0, 101), np.append(np.full(95, np.nan), np.ones(5))])
    np.testing.assert_array_equal(ratio_paths(ratios, np.ones(100), False), [[50, np.nan], [5, np.nan]])
    assert ratio_paths(ratios, np.ones(100), True)[1, 0] == 95


def test_a_long_run_is_read_again_only_in_part_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "MOST_SCENARIOS", 100)
    result = st.simulate(small_clo(), MODEL, scenarios=8000, seed=1)
    page, first = report(result, tmp_path), st.bond_analytics(result)["irr"]["clo/equity"][:4000]
    assert "from the first 4,000 scenarios" in page.sections["Conclusion"]
    assert shows(page.table("The equity's return")["Mean"][""], first.mean())


def test_no_loss_in_a_run_is_no_promise(tmp_path):
    deal = st.Deal("d", st.Pool.repeat(loan(), 100), tranches(0.4, 0.3, 0.3), frequency=1)
    said = report(st.simulate(deal, MODEL, scenarios=300, seed=1), tmp_path).sections["Conclusion"]
    assert "In 300 scenarios, senior never lost principal. That does not show that it cannot" in said
    assert "below 0.99%, with 95% confidence" in said  # At that chance, (1 − 0.0099)³⁰⁰ is 5%.


def cash(waterfall, **terms):
    notes = [st.Tranche(name, share=share, coupon=0.03) for name, share in (("A1", 0.5), ("A2", 0.3), ("B", 0.15))]
    return st.Deal("d", st.Pool([loan(balance=100, coupon=0.08)]), notes, waterfall=waterfall, **terms)


@pytest.mark.parametrize(
    ("waterfall", "expected"),
    [
        (st.Priority.auto_abs([["A1", "A2"], "B"], reserve=0.01), {"A1 A2": 0.21, "B": 0.06}),
        (st.Priority.shifting_interest(["A1", "A2"], ["B"]), {"A1 A2": 0.2, "B": 0.05}),
        (st.Priority.pro_rata(), {"A1": 0.5, "A2": 0.2, "B": 0.05}),
        (st.Priority.one_pot([steps.Interest(), steps.ProRata(), steps.Residual()]), {"A1 A2 B": 0.05}),
        (
            st.Priority.one_pot([steps.Interest(pro_rata=True), steps.Sequential(), steps.Residual()]),
            {"A1": 0.5, "A2": 0.2, "B": 0.05},
        ),
        (
            st.Priority.one_pot([steps.Interest(), steps.ProRata(), steps.Residual(), steps.AllocateLosses([1, 0, 2])]),
            {"A2": 0.7, "A1": 0.2, "B": 0.05},
        ),
    ],
)
def test_tranches_that_share_losses_share_their_enhancement(waterfall, expected):
    layers = loss_layers(cash(waterfall))
    assert {" ".join(layer.names): layer.enhancement for layer in layers} == pytest.approx(expected)
    assert [" ".join(layer.names) for layer in layers] == list(expected)


def test_equal_classes_are_shown_side_by_side(tmp_path):
    from matplotlib.figure import Figure

    deal = cash(st.Priority.auto_abs([["A1", "A2"], "B"]))
    assert report(deal, tmp_path).table("Capital structure")["A1"]["Tranche"] == "A1 | ranks with A2"
    first, second = st.plot_capital_structure(deal, ax=Figure().subplots()).patches[:2]
    assert (first.get_y(), first.get_height()) == (second.get_y(), second.get_height()) == pytest.approx((0.2, 0.8))
    assert first.get_width() / second.get_width() == pytest.approx(5 / 3)


def test_strata_and_concentrations_are_the_verbs(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"balance": rng.uniform(1e3, 9e3, 200), "hazard": 0.02, "Loan ID": np.arange(200) + 7000})
    frame["rating"], frame["sector"] = rng.choice(["B1", "B2"], 200), rng.choice(list("abcdefghijklmnop"), 200)
    frame["FICO"] = rng.integers(600, 800, 200)
    pool = st.Pool.from_frame(frame, maturity=5, recovery=0.5)
    page = report(deal := st.Deal("d", pool, tranches()), tmp_path)
    tables, quality = page.tables["The pool"], st.pool_quality(pool)
    assert list(tables) == ["Rating", "Sector", "FICO", "Balance of a loan", "Largest borrowers"]
    for rating, row in st.stratify(pool, "rating").iterrows():
        assert shows(tables["Rating"][rating]["Balance"], row["balance"], 1)
    smallest = st.stratify(pool, "sector")["share"].nsmallest(5).sum()
    assert shows(tables["Sector"]["5 others"]["Share"], smallest)
    label, row = next(iter(tables["Largest borrowers"].items()))
    assert label == f"loan {frame['Loan ID'][frame['balance'].idxmax()]}" and shows(
        row["Share"], quality["largest_obligor"]
    )
    assert f"(WARF) {quality['rating_factor']:,.0f} Diversity score {quality['diversity_score']:.1f}" in page.text
    assert list(report(deal, tmp_path, strata="FICO").tables["The pool"]) == ["FICO", "Largest borrowers"]


def test_the_tables_that_are_given_are_shown(tmp_path):
    cases = {"mild": st.Stress(recovery_multiplier=0.9), "slump": st.Stress(curve=st.CreditCurve.from_hazard(0.1))}
    sizing = st.size_tranches(small_clo(), MODEL, default_probability={"A": 0.02}, scenarios=500, seed=1, step=0.01)
    (deal,) = sizing.deals
    stress = st.stress(deal, MODEL, cases=cases, scenarios=500, seed=1)
    capital = st.capital(deal, approach="sec_sa", risk_weight=1.0)
    prices = st.price(deal, MODEL, discount=0.03, method="simulation", scenarios=500, seed=1)
    decrement = st.decrement_table(deal, [0.1, 0.3], "cpr")
    given = {"stress": stress, "capital": capital, "prices": {"clo": prices}, "sizing": sizing, "decrement": decrement}
    page = report(deal, tmp_path, assumptions={"Discount": 0.03, "Seed": 1234}, **given)
    slump = stress.loc["slump", "clo/B"]
    value, change = page.tables["Stress"]["Expected loss"]["B"]["slump"].split(" | +")
    assert shows(value, slump["expected_loss"]) and shows(change, slump["expected_loss_change"])
    assert "equity" not in page.table("Stress")
    assert "the worst of 2 cases is “slump”. It hits B hardest" in page.sections["Conclusion"]
    assert shows(page.table("Regulatory capital")["B"]["Risk weight"], capital["risk_weight"]["clo/B"])
    assert shows(page.table("Prices")["B"]["Fair spread, bp"], prices["spread"]["clo/B"], 1e4)
    assert shows(page.table("Sizing")["A"]["Attachment"], sizing.summary()["attachment"]["clo/A"])
    assert shows(page.tables["Decrement tables"]["A"]["Year 1"]["30%"], decrement["A"][0.3][1.0])
    assert shows(page.tables["Decrement tables"]["A"]["Life to call"]["10%"], decrement.lives["A"][0.1]["to call"], 1)
    assert "correlation of 20% Scenarios 500 Seed 1234 Discount a flat curve at 3%" in page.sections["Assumptions"]
    assert not PYTHON.search(page.text)

    other = attrs.evolve(deal, name="other", maturity=3)
    for result, field, table, message in (
        *((other, name, given[name], 'has a row for "clo/') for name in ("stress", "capital", "sizing")),
        (other, "prices", prices, 'has a row for "clo/'),
        ([deal, other], "prices", {"other": prices}, 'has a row for "clo/'),
        (deal, "prices", {"clp": prices}, 'Did you mean "clo"'),
        (deal, "prices", capital, "not what price returns"),
        (deal, "stress", stress.loc["mild"], "not what stress returns"),
        (small_clo(), "sizing", sizing, "Report on sizing.deals"),
        (small_clo(), "capital", capital, '"clo/A" has a balance of'),
        (other, "decrement", decrement, "are not those of the deal"),
        ([deal, small_clo("twin")], "decrement", decrement, "fit 2 of the deals"),
    ):
        with pytest.raises(st.StructraError, match=f"write_report: .*{message}"):
            st.write_report(result, tmp_path / "refused.html", **{field: table})
    assert not (tmp_path / "refused.html").exists()


def test_a_horizon_risk_has_its_summary(tmp_path):
    index = st.Deal.synthetic("index", st.Pool.repeat(loan(balance=1e6), 20), points=[0.05, 0.2], frequency=1)
    book = {"sold": st.Position(index["5-20"]), "bought": st.Position(index["0-5"], -0.5)}
    risk = st.horizon_risk(book, MODEL, rates=0.03, horizon=1, scenarios=500, seed=4)
    page, summary = report(risk, tmp_path, level=0.95, drawn=True), risk.summary(0.95)
    columns = {"VaR 95%": "var", "ES 95%": "es", "ES from defaults": "es_defaults", "Standard deviation": "std"}
    for node, row in summary.iterrows():
        cells = page.table("Risk at the horizon")[node]
        assert all(shows(cells[heading], row[column], 1) for heading, column in columns.items())
    assert "The book is worth" in page.text and f"at least {summary['var']['book']:,.0f} (±" in page.text
    assert "Seed 4" in page.sections["Assumptions"] and not PYTHON.search(page.text)


@pytest.mark.filterwarnings("ignore::structra.errors.StructraWarning")
def test_a_cash_deal_at_a_horizon_has_its_valuation_error(tmp_path):
    risk = st.horizon_risk(small_clo(), MODEL, rates=0.03, horizon=1, scenarios=400, seed=4)
    page = report(risk, tmp_path)
    for node, error in risk.value_errors.items():
        assert shows(page.table("Risk at the horizon")[node.removeprefix("clo/")]["Valuation error"], error, 1)
    assert risk.value_errors.max() > 0 and "is an estimate, typically off by" in page.sections["Conclusion"]
    assert "a regression smooths" in page.sections["Assumptions"] and not PYTHON.search(page.text)
