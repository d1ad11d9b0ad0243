import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import structra as st
from structra.cli.arguments import STARTERS
from structra.io import results
from tests.cases import assert_within_errors, loan, unlike_frame, whole

QUICK = ["--scenarios", "400"]


def save(deal=None, **settings):
    file = st.DealFile(deal or whole(st.Pool.repeat(loan(), 20)), st.GaussianCopula(0.2), **settings)
    st.write_deal_file(file, "deal.toml")
    return file


def never_simulate(monkeypatch, error=AssertionError):
    def simulate(*_, **__):
        raise error

    monkeypatch.setattr(st.DealFile, "simulate", simulate)


@pytest.mark.parametrize("name", STARTERS)
def test_each_starter_checks_and_runs_within_100_columns(structra, name):
    structra("example", name)
    assert "is valid" in structra("check", f"{name}.toml")
    printed = structra("run", f"{name}.toml", *QUICK)
    assert "warning" not in printed and ("/equity" in printed or "ally/D" in printed)
    assert max(map(len, printed.splitlines())) <= 100


def test_abs_cdo_is_the_base_case(structra):
    structra("example", "abs-cdo")
    printed = structra("run", "abs-cdo.toml", "--scenarios", "20000", "-o", "out.csv")
    assert "28 more nodes" in printed and printed.count("/senior") == 4
    assert "rmbs10/senior" in structra("run", "abs-cdo.toml", "--all", *QUICK)
    reference = pd.read_csv(Path(__file__).parents[1] / "data" / "abs_cdo.csv")
    reference = reference.query("case == 'base' and measure == 'expected_loss'")
    ours = pd.read_csv("out.csv", index_col="node").loc[reference["node"].str.replace("rmbs", "rmbs1")]
    assert len(ours) >= 7
    assert_within_errors(ours["expected_loss"], reference["converged_pct"] / 100, ours["expected_loss_error"])


def test_example_does_not_overwrite_silently(structra, folder):
    Path("invented-loans.csv").write_text("mine")
    assert "--force" in structra("example", "tape", code=1)
    assert [path.read_text() for path in folder.iterdir()] == ["mine"]
    structra("example", "tape", "--force")
    structra("example", "tape")
    assert Path("invented-loans.csv").read_text().startswith("Loan ID")


def test_every_output_holds_the_summary_of_the_settings_given(structra):
    file = save(seed=1, start="2027-01-25")
    outputs = [part for suffix in ("csv", "json", "XLSX", "html") for part in ("-o", f"out.{suffix}")]
    printed = structra("run", "deal.toml", "--seed", "0", "--level", "0.9", *QUICK, *outputs)
    result = st.simulate(file.deals, file.model, scenarios=400, seed=0)
    expected, saved = result.summary(0.9).reset_index(), json.loads(Path("out.json").read_text())
    book = pd.read_excel("out.XLSX", sheet_name=None, engine="openpyxl")
    for table in (pd.read_csv("out.csv"), pd.DataFrame(saved["summary"]), book["summary"]):
        pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-12)
    assert (saved["seed"], saved["level"], saved["version"]) == (0, 0.9, st.__version__)
    flows = book["mean cash flows"].query("node == 'deal/all'")
    assert flows["loss"].tolist() == pytest.approx(result.flows["deal/all"]["loss"].tolist())
    assert flows["date"].iloc[0] == pd.Timestamp("2027-04-25")
    for text in (printed, Path("out.html").read_text(encoding="utf-8")):
        assert "VaR 90%" in text and f"{expected['var'][0]:.2%}" in text


def test_one_scenario_has_no_error_to_report(structra):
    save(scenarios=1)
    assert "n/a" in structra("run", "deal.toml", "-o", "out.json", "-o", "out.xlsx")
    assert json.loads(Path("out.json").read_text())["summary"][0]["expected_loss_error"] is None


NAMES = ["=1+1", "+1", "-1", "@SUM(A1)", " =1+1", "{=1+1}", "http://example.invalid", "a;=1+1", "<r>&</r>"]


def test_names_are_never_formulas_or_links(structra):
    save([whole(st.Pool([loan()]), name) for name in NAMES])
    structra("run", "deal.toml", "-o", "out.csv", "-o", "out.xlsx", *QUICK)
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        nodes = [row[0] for row in csv.reader(file)][1::2]
    assert nodes == ["'" * (position < 5) + f"{name}/pool" for position, name in enumerate(NAMES)]
    book = openpyxl.load_workbook("out.xlsx")
    assert [cell.value for cell in book["summary"]["A"]][1::2] == [f"{name}/pool" for name in NAMES]
    assert not any(cell.data_type == "f" or cell.hyperlink for sheet in book for row in sheet for cell in row)


def test_negative_numbers_stay_numbers():
    assert results.as_csv(pd.DataFrame({"=x": [-0.5]})).decode("utf-8-sig") == '"\'=x"\n-0.5\n'


def test_the_terminal_gets_no_control_characters(structra):
    save(whole(st.Pool([loan()]), "[bold]\x1b[2J\r\u202e"))
    assert r"[bold]\x1b[2J\r\u202e/all" in structra("run", "deal.toml", *QUICK)
    Path("deal.toml").write_text('format = 1\n"\\u001b[2J" = 1')
    assert r'"\x1b[2J" is not known' in structra("check", "deal.toml", code=1)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("out.txt", "must end in one of .csv"),
        ("nowhere/out.csv", 'there is no folder "nowhere"'),
        ("folder.csv", "it is a folder"),
        ("x" * 300 + ".csv", "cannot write"),
        ("./invented-loans.csv", "is an input of this run"),
    ],
    ids=range(5),
)
def test_a_bad_output_is_refused_before_the_run(structra, monkeypatch, output, message):
    structra("example", "tape")
    Path("folder.csv").mkdir()
    never_simulate(monkeypatch)
    assert message in structra("run", "tape.toml", "-o", output, code=1)


def test_so_is_a_workbook_with_too_many_rows(structra, monkeypatch):
    save(st.Deal.synthetic("deal", st.Pool([loan(maturity=15)]), points=[i / 200 for i in range(200)], frequency=365))
    never_simulate(monkeypatch)
    assert f"{201 * 15 * 365:,} rows" in structra("run", "deal.toml", "-o", "out.xlsx", code=1)


@pytest.mark.parametrize(("error", "code"), [(OSError(28, "No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_a_write_that_fails_leaves_the_old_file(structra, monkeypatch, folder, error, code):
    def fail(_):
        raise error

    save()
    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    structra("run", "deal.toml", "-o", "out.csv", *QUICK, code=code)
    assert sorted(path.name for path in folder.iterdir()) == ["deal.toml", "out.csv"]
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([], 2, "required"),
        (["example", "cdo"], 2, "abs-cdo"),
        (["run", "deal.toml", "--seed", "x"], 2, "--seed"),
        (["run", "gone.toml"], 1, 'Deal file "gone.toml": it cannot be read'),
        (["check", "."], 1, "it cannot be read"),
        (["run", "deal.toml", "--level", "99"], 1, "write 99% as 0.99"),
        (["run", "deal.toml", "--workers", "0"], 1, "workers is 0"),
        (["run", "deal.toml", "--scenarios", "100000000000"], 1, "the limit is"),
    ],
)
def test_a_refusal_is_one_line(structra, arguments, code, message):
    save()
    assert message in structra(*arguments, code=code)


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 1, "out of memory"), (KeyError, 1, "internal error")],
)
def test_so_is_any_other_failure(structra, monkeypatch, error, code, message):
    save()
    never_simulate(monkeypatch, error)
    monkeypatch.delenv("STRUCTRA_TRACEBACK", raising=False)
    assert message in structra("run", "deal.toml", code=code)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "no model"),
        ({"model": st.GaussianCopula({"a": 0.1})}, "sector"),
        ({"model": st.GaussianCopula(0.1), "scenarios": 10**11}, "the limit is"),
    ],
)
def test_check_finds_what_the_run_would_refuse(structra, changes, message):
    deal = whole(st.Pool.from_frame(unlike_frame(3), maturity=1, recovery=0))
    st.write_deal_file(st.DealFile(deal, **changes), "deal.toml")
    assert message in structra("check", "deal.toml", code=1)


def test_a_warning_is_one_line_and_the_run_goes_on(structra):
    save()
    Path("deal.toml").write_text(Path("deal.toml").read_text().replace("share = 1.0", "share = 1, coupon = 0.05"))
    lines = structra("run", "deal.toml", *QUICK).splitlines()
    assert [line[:30] for line in lines if "coupon" in line] == ['structra: warning: Deal "deal"']


def test_version(structra):
    assert structra("--version") == f"structra {st.__version__}\n"


@pytest.mark.skipif(os.name != "posix", reason="other systems report a closed pipe differently")
def test_a_closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "structra", "example", "clo"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert done.returncode == 141
    assert done.stderr == "structra: error: the output was closed before all of it was written.\n"


@pytest.mark.parametrize(
    ("arguments", "loads"), [("--help", False), ("--version", False), ("run --help", False), ("example clo", True)]
)
def test_only_real_work_loads_numpy(arguments, loads):
    command = [sys.executable, "-X", "importtime", "-m", "structra", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "structra" in done.stdout
    assert ("numpy" in done.stderr.split()) == loads
