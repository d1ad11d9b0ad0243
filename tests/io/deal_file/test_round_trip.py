import importlib
import inspect
import pkgutil

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as some

import structra as st
from structra.deals.columns import Coded
from structra.deals.waterfall import Waterfall
from structra.io.deal_file.layout import FORMS, LOAN_KEYS, POOL_KEYS, DealTable, RunTable
from structra.io.deal_file.verb_tables import VERBS
from structra.market.curves import BalloonCurve, SeasonedCurve
from structra.market.rates import RateIndex
from structra.market.recovery import Security
from tests.cases import TwoMethodClayton, base_case, loan, tranches, unlike_frame, whole
from tests.io.deal_file.deal_files import CURVES, LOANS, every_file

FAMILIES = (st.CreditCurve, st.Recovery, Security, RateIndex, st.Floating, st.Prepayment, Waterfall)
FAMILIES += (st.steps.Step, st.steps.Condition, st.DefaultModel, st.MeasureChange)


def again(file, folder):
    st.write_deal_file(file, folder / "deal.toml")
    return st.read_deal_file(folder / "deal.toml")


def classes_in(value):
    if isinstance(value, Coded):
        value = list(value.values)
    if attrs.has(type(value)):
        return {type(value)} | classes_in(attrs.astuple(value, recurse=False))
    if isinstance(value, dict | list | tuple):
        return set().union(*map(classes_in, value.values() if isinstance(value, dict) else value))
    return {type(value)}


def built_in_terms():
    """Private classes are made and used inside one call, and never reach a user."""
    for package in ("market", "deals", "models", "engine", "pricing", "risk"):
        for found in pkgutil.walk_packages(
            importlib.import_module(f"structra.{package}").__path__, f"structra.{package}."
        ):
            for name, kind in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
                is_term = (
                    kind.__module__ == found.name
                    and issubclass(kind, FAMILIES)
                    and kind not in (Security, st.MeasureChange, SeasonedCurve, BalloonCurve)
                )
                if is_term and not name.startswith("_") and not inspect.isabstract(kind):
                    yield kind


def test_every_built_in_class_is_among_those_round_tripped():
    found = set(built_in_terms())
    assert len(found) > 45
    assert found - classes_in(every_file()) == set()


def test_every_field_has_a_key():
    def fields(kind):
        return {field.name for field in attrs.fields(kind) if field.init}

    for form in (form for forms in FORMS.values() for form in forms if form.writes and form.values is None):
        assert fields(form.writes) == form.keys.keys(), form.name
    assert fields(st.Loan) <= LOAN_KEYS.keys()
    assert fields(st.Pool) - {"assets", "name"} == POOL_KEYS.keys()
    assert fields(st.Deal) - {"pool"} <= FORMS[DealTable][0].keys.keys()
    elsewhere = {"model", "measure", "sources", *(f"{verb}_settings" for verb in VERBS)}
    assert fields(st.DealFile) - elsewhere == FORMS[RunTable][0].keys.keys()


@pytest.mark.parametrize("file", every_file(), ids=range(len(every_file())))
def test_round_trip(file, tmp_path):
    assert again(file, tmp_path) == file
    assert [path.name for path in tmp_path.iterdir()] == ["deal.toml"]


def test_a_graph_and_its_settings_give_the_same_results_again(tmp_path):
    cdo = base_case(rmbs=3, loans=40)
    rmbs = cdo.pool.holdings[0].deal
    squared = st.Deal("squared", st.Pool([0.5 * cdo["senior"], rmbs["equity"], loan()]), tranches(), frequency=1)
    settings = {"scenarios": np.int64(500), "seed": 2**80, "level": 0.9, "summary_only": True, "start": "2027-01-25"}
    file = st.DealFile([squared, rmbs], st.GaussianCopula(np.float64(0.3)), track="squared/senior", **settings)
    read = again(file, tmp_path)
    assert read == file
    assert read.deals[0].pool.holdings[1].deal is read.deals[1]
    pd.testing.assert_frame_equal(read.simulate().summary(), file.simulate().summary(), check_exact=True)


def test_terms_are_written_as_they_are_quoted(tmp_path):
    pool = st.Pool([*[loan()] * 1000, loan(curve=st.CreditCurve.from_sda(150))], prepayment=st.Prepayment.psa(165))
    again(st.DealFile(whole(pool)), tmp_path)
    text = (tmp_path / "deal.toml").read_text()
    assert all(part in text for part in ("count = 1000", "annual_default_rate = 0.03", "sda = 150", "psa = 165"))


@given(some.text(min_size=1).filter(lambda name: name.strip() and name != "pool"))
def test_any_name_survives(tmp_path, name):
    deal = st.Deal(name, st.Pool([loan(sector=name)]), [st.Tranche(name, share=1)])
    file = st.DealFile(deal, st.GaussianCopula({name: 0.1}))
    assert again(file, tmp_path) == file


def test_a_name_of_many_parts_is_no_deep_key(tmp_path):
    file = st.DealFile(whole(st.Pool([loan()]), name="a." * 60))
    assert again(file, tmp_path) == file


def test_every_loan_term_survives_in_a_loan_file(tmp_path):
    file = st.DealFile(whole(st.Pool(LOANS * 10)))
    assert again(file, tmp_path) == file
    assert len(list(tmp_path.glob("deal.*.parquet"))) == 1


def test_a_large_pool_keeps_its_extra_columns_and_their_types(tmp_path):
    count = 20_000
    frame = unlike_frame(count).assign(
        id=[f"{number:06d}" for number in range(count)],
        score=pd.array([None, 700] * (count // 2), dtype="Int64"),
        state=pd.Categorical(["CA", "=1+1"] * (count // 2)),
        closed=pd.Timestamp("2020-02-29").as_unit("s"),
        floating=True,
    )
    frame[7] = 0.5
    pool = st.Pool.from_frame(frame, maturity=5, recovery=0.5)
    file = st.DealFile([whole(pool, "one"), whole(pool, "two")])
    read = again(file, tmp_path)
    assert read == file
    pd.testing.assert_frame_equal(read.deals[1].pool.to_frame(), pool.to_frame(), check_exact=True)
    assert len(list(tmp_path.glob("*.parquet"))) == 1
    assert (tmp_path / "deal.toml").stat().st_size < 1000


def test_saving_again_leaves_a_copy_of_the_old_file_its_loans(tmp_path):
    old, new = (whole(st.Pool.from_frame(unlike_frame(300, seed), maturity=5, recovery=0.5)) for seed in (1, 2))
    again(st.DealFile(old), tmp_path)
    (tmp_path / "copy.toml").write_bytes((tmp_path / "deal.toml").read_bytes())
    assert again(st.DealFile(new), tmp_path).deals == (new,)
    assert st.read_deal_file(tmp_path / "copy.toml").deals == (old,)


def test_a_damaged_or_foreign_loan_file_is_refused(tmp_path):
    again(st.DealFile(whole(st.Pool(LOANS * 10))), tmp_path)
    (path,) = tmp_path.glob("*.parquet")
    for spoil in (
        lambda: path.write_bytes(path.read_bytes()[:500]),
        lambda: unlike_frame(3).to_parquet(path),
        path.unlink,
    ):
        spoil()
        with pytest.raises(st.StructraError, match=r'at deals\["deal"\]: "deal\.\w+\.parquet" cannot be read'):
            st.read_deal_file(tmp_path / "deal.toml")


class MyCurve(st.CreditCurve):
    def cumulative_hazard(self, times):
        return 0.01 * times**2


class MyStep(st.steps.Step):
    def apply(self, ledger):
        ledger.run([st.steps.Sequential()])


def own_waterfall():
    return st.Priority(interest=[st.steps.Residual()], principal=[MyStep(), st.steps.Residual()])


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("TwoMethodClayton", lambda: st.DealFile(base_case(1, 1), TwoMethodClayton(0.2))),
        ("MyCurve", lambda: st.DealFile(whole(st.Pool([loan(curve=MyCurve())])))),
        ("MyCurve", lambda: st.DealFile(whole(st.Pool([*LOANS * 10, loan(curve=MyCurve())])))),
        (
            "MyCurve",
            lambda: st.DealFile(base_case(1, 1), measure=st.RiskPremium(curves={"A": CURVES[0], "B": MyCurve()})),
        ),
        ("MyStep", lambda: st.DealFile(whole(st.Pool(LOANS * 10), waterfall=own_waterfall()))),
        (
            'column "mixed"',
            lambda: st.DealFile(
                whole(st.Pool.from_frame(unlike_frame(2).assign(mixed=[1, "a"]), maturity=1, recovery=0))
            ),
        ),
    ],
)
def test_what_cannot_be_saved_is_refused_by_name_and_nothing_is_written(name, build, tmp_path):
    (tmp_path / "deal.toml").write_text("old")
    with pytest.raises(st.StructraError, match=f"{name} cannot be saved"):
        st.write_deal_file(build(), tmp_path / "deal.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_groups_from_a_tape_with_a_cumulative_loss(tmp_path):
    (tmp_path / "lines.csv").write_text(
        "Kind,Balance,Months Left,Loan Age (months)\nnew,600,60,2\nused,300,36,9\nnew,100,48,0\n"
    )
    (tmp_path / "groups.toml").write_text(
        """format = 1
tapes.lines = { path = "lines.csv", hazard = 0, recovery = 0.4, borrowers = inf }
[[deals]]
name = "d"
payment_dates = { closing = 2027-02-23, first_payment = "2027-05-18" }
prepayment = { psj = 6, months = 20 }
cumulative_loss = { total = 0.02, timing = [0.6, 0.4] }
tranches = [{ name = "A", share = 0.9 }]
waterfall = { type = "auto_abs", classes = ["A"] }
groups = [
    { name = "new", tape = "lines", where = { Kind = "new" }, cutoff = 2027-01-31 },
    { tape = "lines", where = { Kind = "used" }, recovery_lag = 0.25 },
]
"""
    )
    file = st.read_deal_file(tmp_path / "groups.toml")
    assert {name: group.balance for name, group in file.deals[0].pool.groups.items()} == {"new": 700, "2": 300}
    assert st.project(file.deals).summary().loss["d/pool"] == pytest.approx(20)
    assert again(file, tmp_path) == file
