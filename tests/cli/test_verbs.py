"""Each verb gives the numbers that Python does, in every kind of output."""

import io
import json
import sys
import time
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

import structra as st
from structra.cli import outputs
from structra.cli.arguments import STARTERS
from structra.cli.progress import progress
from structra.engine import execution
from structra.report import equity
from tests.cases import loan, whole

NOTES = [st.Tranche("A", share=0.85, coupon=0.04), st.Tranche("equity", share=0.15)]
DEAL = st.Deal("d", st.Pool.repeat(loan(coupon=0.08), 40), NOTES, frequency=1, waterfall=st.Priority.sequential())
MODEL, RUN = st.GaussianCopula(0.2), {"scenarios": 1500, "seed": 7}
CURVE, CASES = st.CreditCurve.from_cdr(0.05), {"=bad times": st.Stress(hazard_multiplier=2)}
TABLES = """
[project]
curve = { cdr = 0.05 }
[decrement]
speeds = [0.1, 0.3]
unit = "cpr"
[price]
discount = 0.03
method = "simulation"
running = 0.01
[stress.cases]
"=bad times" = { hazard_multiplier = 2 }
[size]
default_probability = { A = 0.02 }
step = 0.01
[capital]
approach = "sec_sa"
risk_weight = 1
"""
IN_PYTHON = {
    "project": lambda: st.project(DEAL, curve=CURVE).summary(),
    "price": lambda: st.price(DEAL, MODEL, discount=0.03, method="simulation", running=0.01, **RUN),
    "stress": lambda: st.stress(DEAL, MODEL, cases=CASES, **RUN),
    "size": lambda: st.size_tranches(DEAL, MODEL, default_probability={"A": 0.02}, step=0.01, **RUN).summary(),
    "capital": lambda: st.capital(DEAL, approach="sec_sa", risk_weight=1),
}
# A column that each verb prints, and how.
PRINTED = {
    "project": ("wal", "{:.2f}".format),
    "price": ("spread", lambda spread: f"{1e4 * spread:,.1f}"),
    "stress": ("es", "{:.2%}".format),
    "size": ("share", "{:.2%}".format),
    "capital": ("risk_weight", "{:.2%}".format),
}
REPORTED = {
    "project": lambda given: given["result"].summary(),
    "price": lambda given: given["prices"]["d"],
    "stress": lambda given: given["stress"],
    "size": lambda given: given["sizing"].summary(),
    "capital": lambda given: given["capital"],
}


def save(deals=DEAL, tables=TABLES, **settings):
    st.write_deal_file(st.DealFile(deals, MODEL, **(RUN | settings)), "deal.toml")
    Path("deal.toml").write_text(Path("deal.toml").read_text() + tables)


def saved(name="summary"):
    return pd.DataFrame(json.loads(Path("out.json").read_text())[name])


@pytest.mark.parametrize("verb", IN_PYTHON)
def test_every_output_holds_the_numbers_of_the_python_verb(structra, monkeypatch, verb):
    given = {}
    monkeypatch.setattr(outputs, "write_report", lambda **stated: given.update(stated) or st.write_report(**stated))
    save()
    printed = structra(verb, "deal.toml", *(f"-oout.{ending}" for ending in ("csv", "json", "xlsx", "html")))
    expected = IN_PYTHON[verb]().reset_index()
    numbers = expected.select_dtypes("number")
    for table in (pd.read_csv("out.csv"), saved(), pd.read_excel("out.xlsx", engine="openpyxl")):
        assert (list(table), list(table["node"])) == (list(expected), list(expected["node"]))
        np.testing.assert_allclose(table[list(numbers)].astype(float), numbers.astype(float), rtol=1e-12)
    column, style = PRINTED[verb]
    assert all(style(value) in printed for value in expected[column])
    assert max(map(len, printed.splitlines())) <= 100
    pd.testing.assert_frame_equal(REPORTED[verb](given).reset_index(), expected)
    assert "</html>" in Path("out.html").read_text(encoding="utf-8")


def test_a_projections_other_tables(structra):
    save(start="2027-01-25")
    printed = structra("project", "deal.toml", "--table", "cash_flows", "-o", "out.csv", "-o", "out.json")
    flows, decrement = st.project(DEAL, curve=CURVE), st.decrement_table(DEAL, [0.1, 0.3], "cpr")
    assert decrement.to_text() in printed
    for table in (pd.read_csv("out.csv"), saved("cash_flows")):
        rows = table.query("node == 'd/A'")
        assert (rows["date"].iloc[0], list(rows["balance"])) == ("2028-01-25", pytest.approx(flows["d/A"]["balance"]))
    assert list(saved("ledger")["amount"]) == list(flows.ledger["amount"])
    assert list(saved("decrement").query("node == 'd/A'")["0.3"]) == list(decrement["A"][0.3])
    assert list(saved("lives").query("node == 'd/equity'")["0.1"]) == list(decrement.lives["equity", 0.1])


def test_a_run_shows_the_equitys_return_on_its_first_scenarios(structra, monkeypatch):
    save(scenarios=30_000, summary_only=True)
    monkeypatch.setattr(equity, "_MOST_SCENARIOS", 1)
    printed = structra("run", "deal.toml", "-o", "out.json")
    (row,) = saved("returns").to_dict("records")
    whole_run = st.bond_analytics(st.simulate(DEAL, MODEL, scenarios=30_000, seed=7), price={"d/equity": 1})
    irr = whole_run["irr"]["d/equity"][: row["scenarios"]]
    assert row["scenarios"] < 30_000 and row["node"] == "d/equity"
    assert [row["irr"], row["irr_error"], row["loss_probability"]] == pytest.approx(
        [irr.mean(), irr.sem(), (irr < 0).mean()]
    )
    assert f"{irr.mean():.2%} ±" in printed and f"in {row['scenarios']:,} scenarios" in printed


def test_a_runs_report_is_given_the_files_stress_capital_and_scale(structra, monkeypatch):
    given, scale = {}, st.RatingScale.from_rating_factors()
    monkeypatch.setattr(outputs, "write_report", lambda **arguments: given.update(arguments))
    save(scenarios=9, seed=None, rating_scale=scale)
    structra("run", "deal.toml", "--scenarios", "1500", "-o", "out.html")
    expected = st.stress(DEAL, MODEL, cases=CASES, scenarios=1500, seed=given["result"].seed)
    pd.testing.assert_frame_equal(given["stress"], expected)
    pd.testing.assert_frame_equal(given["capital"], IN_PYTHON["capital"]())
    assert given["rating_scale"] == scale


@pytest.mark.parametrize(
    ("verb", "measure", "table"),
    [
        ("stress", st.RiskPremium(intensity=0.0123), ""),
        ("run", None, '[stress.measure]\ntype = "risk_premium"\nintensity = 0.0123\n'),
    ],
)
def test_a_report_states_the_measure_of_its_stress(structra, verb, measure, table):
    save(tables=TABLES + table, measure=measure, scenarios=200)
    structra(verb, "deal.toml", "-o", "out.html")
    assert "a risk premium: 1.23%" in Path("out.html").read_text(encoding="utf-8")


def test_an_exact_price_is_not_headed_as_a_simulation(structra):
    save(whole(st.Pool.repeat(loan(), 5), frequency=1), "[price]\ndiscount = 0.03\n")
    model, _, draws, *_ = structra("price", "deal.toml", "--scenarios", "5000", "--seed", "4").splitlines()
    assert (model, draws) == (repr(MODEL), "Only if it must sample the factors: 5,000 scenarios, seed 4")


@pytest.mark.parametrize("verb", ["price", "stress", "size"])
def test_a_fresh_seed_is_recorded_and_repeats_the_work(structra, verb):
    save(seed=None)
    first = structra(verb, "deal.toml", "--scenarios", "1000", "-o", "out.json")
    seed = json.loads(Path("out.json").read_text())["seed"]
    assert f"1,000 scenarios, seed {seed}" in first
    assert structra(verb, "deal.toml", "--scenarios", "1000", "--seed", str(seed), "-o", "out.json") == first


def test_the_sized_file_meets_its_target_and_keeps_its_tables(structra):
    save()
    structra("size", "deal.toml", "-o", "sized.toml")
    sized, sizing = st.read_deal_file("sized.toml"), IN_PYTHON["size"]()
    assert sized == attrs.evolve(st.read_deal_file("deal.toml"), deals=sized.deals)
    assert [tranche.share for tranche in sized.deals[0].tranches] == pytest.approx(sizing["share"]) != [0.85, 0.15]
    assert sized.simulate().summary()["default_probability"]["d/A"] <= 0.02


@pytest.mark.parametrize(
    ("arguments", "tables", "message"),
    [
        ("size -o deal.toml", TABLES, "is an input"),
        ("stress -o out.toml", TABLES, "must end in one of"),
        ("price -o nowhere/out.csv", TABLES, "there is no folder"),
        ("project --table ledger -o out.json", TABLES, "is for a .csv"),
        ("project --table lives -o out.csv", "", "needs [decrement]"),
        ("run -o out.html", "[stress.cases]\nbad = { recovery_multiplier = 9 }", 'the case "bad"'),
        ("run -o out.html", '[capital]\napproach = "sec_sa"', "risk_weight"),
        *((verb, "", f"add [{verb}] with") for verb in ("price", "stress", "size", "capital")),
    ],
)
def test_a_refusal_comes_before_any_scenario(structra, folder, arguments, tables, message):
    save(tables=tables)
    verb, *rest = arguments.split()
    with execution.watched_by(lambda *_: pytest.fail("A scenario was drawn.")):
        assert message in structra(verb, "deal.toml", *rest, code=1)
    assert [path.name for path in folder.iterdir()] == ["deal.toml"]


def test_if_one_output_is_refused_none_is_written(structra, folder, monkeypatch):
    save()
    monkeypatch.setattr(outputs.results, "MAX_SHEET_ROWS", 1)
    assert "Write a .csv" in structra("capital", "deal.toml", "-oout.csv", "-oout.html", "-oout.xlsx", code=1)
    assert [path.name for path in folder.iterdir()] == ["deal.toml"]


def test_an_infinite_figure_is_written_as_text(structra):
    deal = whole(st.Pool([loan(borrowers=np.inf)]))
    save(deal, '[capital]\napproach = "sec_irba"\nasset_class = "corporate"')
    structra("capital", "deal.toml", "-o", "out.json", "-o", "out.xlsx")
    assert float(saved()["n"].iloc[-1]) == float(pd.read_excel("out.xlsx", engine="openpyxl")["n"].iloc[-1]) == np.inf


@pytest.mark.parametrize("verb", ["run", "project", "price", "stress"])
def test_a_shortened_table_shows_the_riskiest_deals(structra, verb):
    hazards = [0.001] * 14 + [0.1, 0.001, 0.4, 0.2]
    pools = [st.Pool.repeat(loan(curve=st.CreditCurve.from_hazard(hazard)), 5) for hazard in hazards]
    parts = [st.Deal.synthetic(f"p{number}", pool, points=[0.3, 1], frequency=1) for number, pool in enumerate(pools)]
    top = whole(st.Pool([part["30-100"] for part in parts]), "top", frequency=1)
    price = f"[price]\ndiscount = 0\nmethod = 'large_pool'\ndeal = {[part.name for part in parts]}\n"
    save(top, price + "[stress.cases]\nbad = { recovery = 0 }", scenarios=300)
    printed = structra(verb, "deal.toml")
    shown = list(dict.fromkeys(line.partition("/")[0] for line in printed.splitlines() if "/" in line))
    assert shown[:3] == ["p16", "p17", "p14"] and "more nodes" in printed
    assert verb == "price" or shown[3:] == ["top"]
    assert all(f"{part.name}/0-30" in structra(verb, "deal.toml", "--all") for part in parts[-3:-2])


@pytest.mark.parametrize("name", STARTERS)
def test_each_starters_tables_work(structra, name):
    structra("example", name)
    file = st.read_deal_file(f"{name}.toml")
    for verb in ("project", "price", "stress", "capital"):
        if verb == "project" or getattr(file, f"{verb}_settings"):
            printed = structra(verb, f"{name}.toml", *["--scenarios", "200"] * (verb in ("price", "stress")))
            assert "warning" not in printed


@pytest.mark.parametrize("at_a_terminal", [True, False])
def test_progress_shows_only_at_a_terminal_and_is_wiped(monkeypatch, at_a_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: at_a_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(execution, "QUIET_SECONDS", 0)

    def wait_to_be_seen(waits, index):
        for _ in range(2000):
            if not waits or index != 3 or "Sizing, pass 2  75%" in screen.getvalue():
                return
            time.sleep(0.01)

    with progress("Sizing"):
        for waits in (False, at_a_terminal):
            list(execution.map_chunks(wait_to_be_seen, waits, 4, workers=1))
    assert ("Sizing, pass 2  75%" if at_a_terminal else "") in screen.getvalue()
    assert bool(screen.getvalue()) == at_a_terminal
    assert not screen.getvalue().rstrip("\r").rpartition("\r")[2].strip()
