"""Format 1 is a promise: files written for it keep their meaning."""

import datetime
import inspect
import math
import re
from pathlib import Path

import pytest

import structra as st
from structra.deals.graph import deals_in_order
from structra.io.deal_file.layout import FORMS, POOL_KEYS, TapeTable
from structra.market.curves import ScaledCurve
from tests.cases import assert_within_errors, loan

FOLDER = Path(__file__).parents[1] / "format_1"
steps = st.steps


@pytest.fixture(scope="module")
def file():
    return st.read_deal_file(FOLDER / "deal.toml")


@pytest.fixture(scope="module")
def deals(file):
    return {deal.name: deal for deal in deals_in_order(file.deals)}


def test_settings(file):
    assert (file.model, file.measure) == (st.GaussianCopula(0.2), st.FactorShift(-0.5))
    assert (file.scenarios, file.seed, file.level, file.summary_only) == (20_000, 7, 0.95, True)
    assert file.start == datetime.date(2025, 1, 1)
    assert [deal.name for deal in file.deals] == ["cdo", "cash", "index", "north"]
    assert file.track[:5] == ("rmbs2/pool", "rmbs2/senior", "rmbs2/junior", "cdo/pool", "index/0-3")
    assert [path.name for path in file.sources] == ["deal.toml", "loans.csv"]


def test_copies_holdings_and_points(deals):
    tranches = [st.Tranche("senior", share=0.8), st.Tranche("junior", balance=20)]
    pool, waterfall = st.Pool.repeat(loan(balance=2), 50), st.WriteDown(hold_recoveries=True)
    rmbs = [st.Deal(name, pool, tranches, frequency=1, waterfall=waterfall) for name in ("rmbs1", "rmbs2")]
    bank = st.Loan(
        balance=10,
        maturity=3,
        curve=st.CreditCurve.from_rating("Ba"),
        recovery=0.4,
        obligor=17,
        sector="banks",
        rating="Ba",
    )
    assert deals["cdo"].pool == st.Pool(
        [bank, rmbs[0]["junior"], rmbs[1]["junior"], 0.25 * deals["region-east"]["all"]]
    )
    name = loan(balance=8, curve=st.CreditCurve.from_hazard(0.01), recovery=0.4)
    assert deals["index"] == st.Deal.synthetic("index", st.Pool.repeat(name, 125), points=[0.03, 0.07], maturity=5)


def test_parts_of_a_tape(deals):
    north = deals["north"].pool.to_frame()
    assert north["Loan"].tolist() == ["001", "003"]
    assert north["balance"].tolist() == [100.5, 299.5]
    assert north["coupon"].tolist() == [0.04, 0.06]
    assert north["maturity"].tolist() == pytest.approx([5, 5], abs=0.01)
    assert [curve.default_probability(5) for curve in north["curve"]] == pytest.approx([1 - 0.99**5, 0.12])
    assert set(north["recovery"]) == {st.BetaRecovery(0.5, 0.2)}
    assert deals["north"].waterfall == st.Priority.pro_rata(loss_trigger=0.02, clean_up_call=0.1)
    assert deals["region-east"].pool.balance == 400


def test_cash_deal(deals):
    mortgage = st.Loan(
        balance=20,
        maturity=4,
        curve=st.CreditCurve.from_sda(200),
        recovery=st.StateRecovery(0.6, 0.5),
        coupon=st.Floating(st.DiscountCurve.from_zero_rates({0.5: 0.03, 5: 0.035}), 0.03, floor=0.02),
        amortization="level",
        interest_only=1,
        amortization_term=10,
        age=2,
    )
    curve = ScaledCurve(st.CreditCurve.from_hazard({1: 0.01, 3: 0.02}), 2)
    bond = st.Loan(balance=100, maturity=3, curve=curve, recovery=0.3, coupon=0.07)
    terms = {"prepayment": st.Prepayment.psa(150), "servicing": 0.0025, "recovery_lag": 0.5, "advances": True}
    floating = st.Floating(st.HullWhite(discount=0.03, mean_reversion=0.1, volatility=0.01), 0.01, cap=0.08)
    notes = [st.Tranche("A", balance=700, coupon=floating), st.Tranche("B", balance=200, coupon=0.06)]
    interest = [
        steps.Fee("trustee", rate=0.001, amount=0.5),
        steps.Interest("A"),
        steps.Interest("A", source="cushion"),
        steps.OCTest("A", 1.2),
        steps.Interest(below=0, pik=True),
        steps.ICTest("B", 1.05),
        steps.Reserve(0.01, name="cushion"),
        steps.Residual(),
    ]
    when, otherwise = [steps.LossAbove(0.02), steps.After(2)], [steps.ProRata(["A", "B"]), steps.Sequential()]
    principal = [steps.Trigger(when, then=[steps.Sequential()], otherwise=otherwise, permanent=True), steps.Residual()]
    assert deals["cash"] == st.Deal(
        "cash",
        st.Pool([mortgage] * 30 + [bond] * 4, **terms),
        [*notes, st.Tranche("E", balance=100)],
        frequency=2,
        waterfall=st.Priority(interest=interest, principal=principal, reserves={"cushion": 0.01}),
    )


def test_known_results(file, deals):
    summary = file.simulate().summary(file.level)
    equity = st.price(deals["index"], file.model, discount=0).loc["index/0-3", "expected_loss"]
    known = {"rmbs2/pool": 0.5 * (1 - 0.97**5), "index/pool": 0.6 * -math.expm1(-0.05), "index/0-3": equity}
    rows = summary.loc[list(known)]
    assert_within_errors(rows["expected_loss"], list(known.values()), rows["expected_loss_error"])


def test_a_loan_file_of_format_1():
    pool = st.read_deal_file(FOLDER / "saved.toml").deals[0].pool
    assert len(pool) == 3
    assert [pool.loans[row] for row in range(3)] == [
        loan(curve=st.CreditCurve.from_hazard(0.02), obligor=17),
        loan(curve=st.CreditCurve.from_sda(150), recovery=st.BetaRecovery(0.4, 0.2), obligor="17", sector="a", age=1),
        loan(curve=st.CreditCurve.from_hazard(0.5), coupon=st.Floating(0.03, 0.01), amortization="level", rating="B"),
    ]
    assert pool.to_frame()["state"].tolist() == ["CA", "FL", "CA"]


def words():
    """A line for each key of each form, with its default if it has one."""
    for family, forms in FORMS.items():
        for form in forms:
            owner = f"{family.__name__} {form.name}" if len(forms) > 1 else family.__name__
            builders = {
                "DealTable": (st.Deal, st.Pool),
                "RunTable": (st.DealFile,),
                "CapitalTable": (st.capital,),
                "DecrementTable": (st.decrement_table,),
                "PriceTable": (st.price,),
                "SizeTable": (st.size_tranches, st.DealFile),
                "StressTable": (st.stress, st.DealFile),
                "LoansTable": (st.Loan, form.build),
            }
            defaults = {
                name: parameter.default
                for build in builders.get(family.__name__, () if form.build is dict else (form.build,))
                for name, parameter in inspect.signature(build).parameters.items()
                if parameter.default is not parameter.empty and isinstance(parameter.default, int | float | str)
            }
            yield owner
            yield from (f"{owner}: {key}" for key in form.required)
            yield from (f"{owner}: {key} = {defaults.get(key, 'none')}" for key in form.optional)


def test_no_word_is_dropped_and_no_default_changes():
    """New words go in added_words.txt, which may gain lines but never lose one."""
    pinned = (FOLDER / "words.txt").read_text() + Path(__file__).with_name("added_words.txt").read_text()
    assert sorted(set(words())) == sorted(pinned.splitlines())


def test_the_docs_give_every_word():
    page = (FOLDER.parents[2] / "docs" / "deal-files.md").read_text(encoding="utf-8")
    written = set(re.findall(r"\w+", " ".join(re.findall(r"`+[^`]+`+", page))))
    assert {word for forms in FORMS.values() for form in forms for word in (form.tag, *form.keys) if word} <= written


def test_a_tape_takes_every_option_of_read_tape():
    options = inspect.signature(st.read_tape).parameters.keys() - {"terms"}
    assert options <= FORMS[TapeTable][0].keys.keys() - POOL_KEYS.keys()


def test_a_scaled_curve_by_age_starts_from_the_loans_age(tmp_path):
    path = tmp_path / "aged.toml"
    path.write_text(
        """format = 1
[[deals]]
name = "d"
tranches = [{ name = "all", share = 1 }]
loans = [{ balance = 1, maturity = 1, age = 3, recovery = 0, curve = { probability_scale = 2, curve = { sda = 100 } } }]
"""
    )
    # From month 30 to month 60 the standard's rate is 0.6% a year.
    assert st.project(st.read_deal_file(path).deals).summary().loc["d/pool", "loss"] == pytest.approx(2 * 0.006)
