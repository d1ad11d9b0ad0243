"""The tables that hold the verbs' arguments."""

import inspect
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import structra as st
from structra.engine.chunk import Chunk
from structra.io.deal_file.verb_tables import VERB_FORMS, VERBS
from tests.io.deal_file import own_models as own

DEALS = """format = 1
[model]
type = "gaussian"
correlation = 0.2
[run]
scenarios = 500
seed = 3
[rates]
base = { zero_rates = { 1 = 0.03, 5 = 0.04 } }
[[deals]]
name = "rmbs"
copies = 2
frequency = 1
loans = [{ count = 30, balance = 1, maturity = 3, annual_default_rate = 0.03, recovery = 0.5 }]
tranches = [{ name = "senior", share = 0.9 }, { name = "junior", share = 0.1 }]
[[deals]]
name = "cdo"
frequency = 1
holdings = [{ deal = "rmbs", tranche = "senior" }]
tranches = [{ name = "A", share = 0.95 }, { name = "B", share = 0.05 }]
"""
RUN = {"scenarios": 500, "seed": 3}
CASE = "[stress.cases]\nbad = { hazard_multiplier = 2 }\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(tables=""):
    Path("deal.toml").write_text(DEALS + tables)
    return st.read_deal_file("deal.toml", types=own)


def beneath(file):
    return [holding.deal for holding in file.deals[0].pool.holdings]


def test_the_keys_are_the_arguments():
    verbs = (st.project, st.decrement_table, st.price, st.stress, st.size_tranches, st.capital)
    for table, verb in zip(VERBS.values(), verbs, strict=True):
        arguments = inspect.signature(verb).parameters.keys() - {"deals", "workers", "executor"}
        assert VERB_FORMS[table][0].keys.keys() == arguments


CURVE, PSA = st.CreditCurve.from_cdr(0.02), st.Prepayment.psa(150)
PARTS = [st.Stress(pool="rmbs1", prepayment={"1": PSA}), st.Stress(sector=["a", "b"], rating="B", curve=CURVE)]
MINE = st.Stress(
    model=own.Clayton(1),
    curve=own.Weibull(9),
    recovery=own.Ladder(np.array([0.5])),
    prepayment=own.Steady(st.HullWhite(0.03, 0.1, 0.01), 0.01),
)


@pytest.mark.parametrize(
    "settings",
    [
        {"project_settings": {}},
        {"project_settings": {"curve": st.CumulativeLoss(0.02, [0.5, 0.5]), "start": "2027-01-25"}},
        {"decrement_settings": {"speeds": range(100, 400, 100), "unit": "psa", "deal": "rmbs1", "loss": CURVE}},
        {"decrement_settings": {"speeds": [PSA], "combinations": {"both": ("A", "B"), "one": "A"}}},
        {"decrement_settings": {"speeds": {"slow": 50, "fast": PSA, "mixed": {"psa": PSA}}}},
        {"price_settings": {"discount": st.DiscountCurve([0.03]), "running": pd.Series({"A": 0.01})}},
        {
            "price_settings": {
                "discount": st.DiscountCurve([0.03, 0.04], [1]),
                "measure": st.RiskPremium(intensity=0.01),
            }
        },
        {"stress_settings": {"cases": {"none": st.Stress(), "two parts": PARTS, "one part": PARTS[:1], "mine": MINE}}},
        {"stress_settings": {"cases": {"a": st.Stress(correlation={"x": 0.1}, rate_shift=0.01)}, "track": "cdo/A"}},
        {
            "size_settings": {
                "rating": {"A": "X"},
                "rating_scale": st.RatingScale({"X": {1: 0.01, 5: 0.1}}, severity=0.4),
            }
        },
        {"rating_scale": st.RatingScale.from_rating_factors()},
    ],
)
def test_round_trip(settings):
    file = attrs.evolve(read(), **settings)
    st.write_deal_file(file, "again.toml", types=own)
    assert st.read_deal_file("again.toml", types=own) == file


@pytest.mark.parametrize(
    "settings",
    [{"discount": "0.03"}, {"discount": 0, "method": 3}, {"discount": CURVE}, {"discount": 0, "running": ["a"]}],
)
def test_a_setting_of_the_wrong_kind_is_not_saved(settings):
    with pytest.raises(st.StructraError, match=r"in price_settings, \w+ is"):
        st.write_deal_file(attrs.evolve(read(), price_settings=settings), "again.toml")
    assert not Path("again.toml").exists()


def test_the_call_comes_before_the_table_and_the_table_before_the_run():
    file = read(f'[stress]\nscenarios = 300\nlevel = 0.9\ntrack = "rmbs"\n{CASE}')
    nodes = [f"rmbs{number}/{part}" for number in (1, 2) for part in ("pool", "senior", "junior")]
    cases = {"bad": st.Stress(hazard_multiplier=2)}
    expected = st.stress(file.deals, file.model, cases=cases, scenarios=300, seed=3, level=0.8, track=nodes)
    assert_frame_equal(file.stress(level=0.8), expected)


def test_a_name_stands_for_its_copies():
    file = read(
        """[stress.cases]
        bad = [{ pool = "rmbs", hazard_multiplier = 2 }, { pool = "rmbs/pool", recovery = 0 }]
        [size]
        expected_loss = { "rmbs/senior" = 0.01, "rmbs2/senior" = 0.02, A = 0.03 }
        [decrement]
        deal = "rmbs"
        speeds = 100
        unit = "psa"
        """
    )
    assert [part.pool for part in file.stress_settings["cases"]["bad"]] == [
        ("rmbs1", "rmbs2"),
        ("rmbs1/pool", "rmbs2/pool"),
    ]
    assert file.size_settings["expected_loss"] == {"rmbs1/senior": 0.01, "rmbs2/senior": 0.02, "A": 0.03}
    assert list(file.decrement_table()) == ["rmbs1", "rmbs2"]


def test_several_deals_are_priced_each_with_its_own_running_spreads():
    file = read('[price]\ndeal = "rmbs"\ndiscount = "base"\nrunning = { junior = 0.05, "rmbs2/junior" = 0.01 }')
    curve, spreads = st.DiscountCurve.from_zero_rates({1: 0.03, 5: 0.04}), (0.05, 0.01)
    tables = [
        st.price(deal, file.model, discount=curve, running={"junior": spread})
        for deal, spread in zip(beneath(file), spreads, strict=True)
    ]
    assert_frame_equal(file.price(), pd.concat(tables))


def test_a_measure_that_changes_curves_is_kept_and_one_that_only_samples_is_not():
    plain, premium = read('[price]\ndeal = "rmbs1"\ndiscount = 0'), st.RiskPremium(intensity=0.02)
    shifted, risky = (attrs.evolve(plain, measure=it) for it in (st.FactorShift(target="cdo/A"), premium))
    assert_frame_equal(shifted.price(), plain.price())
    assert_frame_equal(shifted.project().summary(), st.project(plain.deals).summary())
    assert_frame_equal(risky.price(), st.price(beneath(plain)[0], plain.model, discount=0, measure=premium))
    assert_frame_equal(risky.project().summary(), st.project(plain.deals, measure=premium).summary())
    assert_frame_equal(risky.project(curve=CURVE).summary(), st.project(plain.deals, curve=CURVE).summary())


def test_a_files_only_scale_is_that_of_its_targets():
    Path("scale.csv").write_text("Rating,1,5\nGood,2%,10%\nBad,5%,30%\n")
    file = read('[rating_scales]\nours = { path = "scale.csv" }\n[size]\nrating = { senior = "Good" }\nstep = 0.01\n')
    scale = st.read_rating_scale("scale.csv")
    assert file.rating_scale == scale
    expected = st.size_tranches(file.deals, file.model, rating={"senior": "Good"}, rating_scale=scale, step=0.01, **RUN)
    assert file.size_tranches().deals == expected.deals
    assert read('[rating_scales]\na = { path = "scale.csv" }\nb = { path = "scale.csv" }').rating_scale is None


@pytest.fixture
def no_scenarios(monkeypatch):
    monkeypatch.setattr(Chunk, "__init__", lambda *_: pytest.fail("A scenario was drawn."))


def test_a_check_draws_no_scenario(no_scenarios):
    price = '[price]\ndiscount = 0\nmethod = "simulation"\n'
    read(f'{CASE}{price}[size]\nexpected_loss.A = 0.01\n[measure]\ntype = "factor_shift"\ntarget = "cdo/A"').check()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("[project]\ncurve = { total = 0.9, timing = [1] }", "CumulativeLoss"),
        ("[project]\ncdr = 0.02", 'at project: the key "cdr" is not known'),
        ("[decrement]\nspeeds = [100]", "give numbers and their unit"),
        ('[decrement]\nspeeds = [100]\nunit = "psa"\ndeal = "rmsb1"', 'at decrement: .*Did you mean "rmbs1"'),
        ("[price]\nrunning = 0.05", 'at price: the key "discount" is missing'),
        ('[price]\ndiscount = "bse"', 'at price.discount: .*Did you mean "base"'),
        ("[price]\ndiscount = 0.03", "holds other deals.*simulation"),
        ('[price]\ndiscount = 0\ndeal = "rmbs"\nrunning = { junor = 0.05 }', 'Did you mean "junior"'),
        ('[price]\ndiscount = 0\ndeal = ["cdo", "rmbs"]\nmethod = "simulation"\nrunning.junior = 5', "write 5% as"),
        ("[price]\ndiscount = 0\ndeal = []", "deal is an empty list"),
        ("[stress.cases]\nbad = { hazard_multipler = 2 }", 'at stress.cases.bad: .*Did you mean "hazard_multiplier"'),
        ("[stress.cases]\nbad = { hazard_multiplier = -1 }", "at stress.cases.bad: Stress: hazard_multiplier is -1"),
        ("[stress.cases]\nbad = { prepayment = 0.1 }", "at stress.cases.bad.prepayment: it is 0.1; it must be a table"),
        ("[stress.cases]\nbase = {}", 'a case is named "base"'),
        (
            '[stress.cases]\nbad = { recovery_multiplier = 3 }\n[measure]\ntype = "factor_shift"\ntarget = "cdo/A"',
            "pass 1",
        ),
        (f'[stress]\nmeasure = {{ type = "factor_shift", target = "cdo/Z" }}\n{CASE}', 'target "cdo/Z" is no node'),
        ("[size]\nstep = 0.01", "no target"),
        ("[size]\ndefault_probability = { senor = 0.01 }", 'Did you mean "senior"'),
        ('[size]\nrating = { senior = "Z" }', '"Z"'),
    ],
)
def test_mistakes_are_found_by_a_check(tables, message, no_scenarios):
    with pytest.raises(st.StructraError, match=message):
        read(tables).check()


def test_only_the_verbs_that_need_a_model_ask_for_one():
    file = attrs.evolve(read("[project]"), model=None)
    file.check()
    with pytest.raises(st.StructraError, match="no model"):
        attrs.evolve(file, price_settings={"discount": 0}).check()
