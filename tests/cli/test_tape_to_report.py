"""From a tape as it arrives to a sized, stressed and reported deal, in Python and with the command."""

import datetime
import json

import openpyxl
import pandas as pd
import pytest

import structra as st
from structra.cli import main

MODEL = st.GaussianCopula(0.15)
RUN = {"scenarios": 2000, "seed": 1}
TARGETS = {"A": 0.02, "B": 0.1}
SHARES = {"A": 0.8, "B": 0.1, "equity": 0.1}
DEAL = """
format = 1
model = { type = "gaussian", correlation = 0.15 }
run = { scenarios = 2000, seed = 1 }

[[deals]]
name = "deal"
tape = "book"
frequency = 1
waterfall = { type = "write_down", excess_spread = false }
tranches = [{ name = "A", share = 0.8 }, { name = "B", share = 0.1 }, { name = "equity", share = 0.1 }]

[tapes.book]
"""


@pytest.fixture
def freddie_mac(sample_data):
    path = sample_data / "freddie_mac_pool_U90133.txt"
    pool = st.read_tape(path, units={"coupon": "percent"}, annual_default_rate=0.01, recovery=0.6, amortization="level")
    assert (len(pool), pool.balance) == (268, pytest.approx(37_849_356.11))
    terms = 'units = { coupon = "percent" }\nannual_default_rate = 0.01\nrecovery = 0.6\namortization = "level"'
    return pool, f"path = {json.dumps(str(path))}\n{terms}", "Property State"


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Invented portfolio: cover sheet"])
    sheet = book.create_sheet("Loans")
    sheet.append(["Invented loans to small firms"])
    sheet.merge_cells("A1:F1")
    sheet.append([])
    names = ["Loan\nNo.", "Outstanding\nBalance (EUR)", "Int. Rate", "Maturity", "Internal Grade", "Industry", "LGD"]
    sheet.append([None, *names])
    balances = [1000.0 * (50 + 37 * row % 400) if row % 29 else 0.0 for row in range(90)]
    for row, balance in enumerate(balances):
        maturity = datetime.date(2026 + row % 5, 1 + row % 12, 15) if row % 13 else "15-Mar-2029"
        typed = [balance if row % 7 else f"€{balance:,.2f}", 0.065 if row % 11 else "6.5%", maturity]
        sheet.append([None, f"{row:05}", *typed, "ABC"[row % 3] + " " * (row % 2), ["Retail", "<b>"][row % 2], 0.45])
        sheet.cell(sheet.max_row, 4).number_format = "0.00%"
        if row == 40:
            sheet.append([])
    for footer in ([None, "Total", sum(balances)], [], [None, "Source: invented"]):
        sheet.append(footer)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(st.StructraWarning, match="left out 4 loans of 90"):
        rates = {"A": 0.005, "B": 0.015, "C": 0.04}
        pool = st.read_tape(tmp_path / "book.xlsx", as_of="2024-06-30", annual_default_rate=rates)
    whole = st.stratify(pool).loc["pool", ["loans", "balance", "coupon", "recovery"]]
    assert whole.tolist() == pytest.approx([86, sum(balances), 0.065, 0.55])
    terms = "as_of = 2024-06-30\nlookup.annual_default_rate = { A = 0.005, B = 0.015, C = 0.04 }"
    return pool, f'path = "book.xlsx"\n{terms}', "sector"


def run_command(name):
    assert main(["run", name, "-o", "summary.csv"]) == 0
    return pd.read_csv("summary.csv", index_col="node")


@pytest.mark.parametrize("tape", ["freddie_mac", "workbook"])
def test_a_tape_becomes_a_sized_stressed_and_reported_deal(tape, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pool, table, group = request.getfixturevalue(tape)
    tranches = [st.Tranche(name, share=share) for name, share in SHARES.items()]
    deal = st.Deal("deal", pool, tranches, frequency=1, waterfall=st.WriteDown(excess_spread=False))
    (tmp_path / "deal.toml").write_text(DEAL + table, encoding="utf-8")
    first = st.simulate(deal, MODEL, **RUN).summary()
    assert run_command("deal.toml")["expected_loss"].tolist() == pytest.approx(first["expected_loss"].tolist())

    sized = st.size_tranches(deal, MODEL, default_probability=TARGETS, **RUN)["deal"]
    result = st.simulate(sized, MODEL, **RUN)
    summary = result.summary()
    for name, target in TARGETS.items():
        assert target - 0.005 < summary.loc[f"deal/{name}", "default_probability"] <= target
    parts = st.contributions(result, "deal/B", by=group)
    assert parts["expected_loss"].sum() == pytest.approx(summary.loc["deal/B", "expected_loss"])

    stressed = st.stress(sized, MODEL, cases={"worse": st.Stress(hazard_multiplier=2)}, **RUN).loc["worse"]
    assert (stressed["expected_loss_change"] > 5 * stressed["expected_loss_change_error"]).all()

    st.write_deal_file(st.DealFile(sized, MODEL, **RUN), "sized.toml")
    assert main(["run", "sized.toml", "-o", "sized.html"]) == 0
    page = (tmp_path / "sized.html").read_text(encoding="utf-8")
    assert f"{summary.loc['deal/B', 'expected_loss']:.2%} <small>" in page
