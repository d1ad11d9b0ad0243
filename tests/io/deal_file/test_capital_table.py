"""The `[capital]` table, from Python and from the command."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import structra as st
from structra.cli import main
from structra.io.deal_file.layout import FORMS
from structra.io.deal_file.verb_tables import CapitalTable
from tests.risk.capital.capital_cases import cut, integrated

DEALS = """format = 1
[[deals]]
name = "rmbs"
copies = 3
loans = [{ balance = 1000, borrowers = 100, maturity = 5, annual_default_rate = 0.01, recovery = 0.5 }]
tranches = [{ name = "senior", share = 0.9 }, { name = "junior", share = 0.1 }]
[[deals]]
name = "cdo"
holdings = [{ deal = "rmbs", tranche = "senior" }]
tranches = [{ name = "A", share = 0.95 }, { name = "B", share = 0.05 }]
"""
SA = '[capital]\napproach = "sec_sa"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(table):
    Path("deal.toml").write_text(DEALS + table)
    return st.read_deal_file("deal.toml")


def test_every_argument_has_a_key():
    assert FORMS[CapitalTable][0].keys.keys() == inspect.signature(st.capital).parameters.keys() - {"deals"}


@pytest.mark.parametrize("weights", ["{ rmbs = 1, rmbs2 = 0.5 }", "{ rmbs2 = 0.5, rmbs = 1 }"])
def test_a_name_stands_for_its_copies_unless_they_have_their_own(weights):
    table = read(SA + f'risk_weight = {weights}\np = {{ "rmbs/senior" = 2 }}').capital()
    expected = [integrated(k, 2, 0.1, 1) for k in (0.08, 0.04, 0.08)]
    assert table.risk_weight[["rmbs1/senior", "rmbs2/senior", "rmbs3/senior"]].tolist() == pytest.approx(expected)
    assert table.p["rmbs1/junior"] == 1


def test_saved_settings_give_the_same_table():
    settings = {
        "approach": "sec_erba",
        "ratings": pd.Series({"d/above": ("AAA", "Aa1"), "*": "NR"}),
        "risk_weight": np.float64(0.75),
        "classes": (("above", "it"), "below"),
        "stc": np.True_,
        "floor": None,
    }
    file = st.DealFile(cut(), capital_settings=settings)
    st.write_deal_file(file, "deal.toml")
    again = st.read_deal_file("deal.toml")
    assert (again, hash(again)) == (file, hash(file))
    pd.testing.assert_frame_equal(again.capital(), st.capital(cut(), **settings))
    assert again.capital(stc=False).risk_weight["d/above"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[capital]\nrisk_weight = 1", 'at capital: the key "approach" is missing'),
        (SA + "risk_wieght = 1", 'at capital: .*Did you mean "risk_weight"'),
        (SA + "risk_weight = nan", "at capital: .*risk_weight has nan"),
        (SA + "risk_weight = { rmbs4 = 1 }", 'at capital: .*risk_weight names "rmbs4"'),
        (SA + "risk_weight = 75", "write 75% as 0.75"),
        (SA + 'risk_weight = 1\nstc = "yes"', 'stc is "yes"'),
        ('[capital]\napproach = "sec_irba"', '"sec_irba" is closed'),
        ("", "no model"),
    ],
)
def test_mistakes_are_found_by_a_check(table, message):
    with pytest.raises(st.StructraError, match=message):
        read(table).check()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("sec_sa", "must be a mapping"),
        ({"risk_weight": 1}, "has no approach"),
        ({"approach": "sec_sa", "flor": 1}, 'Did you mean "floor"'),
        ({"approach": "sec_sa", "floor": {"d": None}}, "floor has None"),
    ],
)
def test_settings_that_no_file_could_hold(settings, message):
    with pytest.raises(st.StructraError, match=message):
        st.DealFile(cut(), capital_settings=settings)


def test_the_command(capsys):
    file = read(SA + "risk_weight = 1\nheld = { A = 0.5 }")
    assert main(["check", "deal.toml"]) == main(["capital", "deal.toml", "-o", "capital.csv"]) == 0
    printed = capsys.readouterr().out
    assert "None" not in printed and max(map(len, printed.splitlines())) <= 100
    senior = next(line.split() for line in printed.splitlines() if line.startswith("rmbs1/senior"))
    assert f"{integrated(0.08, 1, 0.1, 1):.2%}" in senior
    saved, table = pd.read_csv("capital.csv", index_col="node"), file.capital()
    assert list(saved) == list(table)
    np.testing.assert_allclose(saved[["risk_weight", "held_capital"]], table[["risk_weight", "held_capital"]])


def test_the_command_refuses(capsys):
    read("")
    assert main(["capital", "deal.toml"]) == 1
    assert "add [capital]" in capsys.readouterr().err
    assert main(["capital", "deal.toml", "-o", "capital.txt"]) == 1
    assert "must end in one of .csv" in capsys.readouterr().err
    Path("deal.toml").rename("deal.csv")
    assert main(["capital", "deal.csv", "-o", "deal.csv"]) == 1
    assert "is an input" in capsys.readouterr().err
