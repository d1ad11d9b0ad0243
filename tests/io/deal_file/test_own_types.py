"""Users' classes in deal files."""

import datetime
import functools
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

import structra as st
from tests.cases import loan, unlike_frame, whole
from tests.io.deal_file import own_models as own

steps = st.steps
DEAL = """[[deals]]
name = "d"
tranches = [{ name = "all", share = 1 }]
loans = [{ balance = 1, maturity = 5, hazard = 0.1, recovery = 0.4 }]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, known=own):
    Path("deal.toml").write_text(f"format = 1\n{text}\n{DEAL}", encoding="utf-8")
    return st.read_deal_file("deal.toml", types=known)


def again(file, known=own):
    st.write_deal_file(file, "deal.toml", types=known)
    return st.read_deal_file("deal.toml", types=known)


def model_class(name="Mine", **fields):
    return attrs.make_class(name, fields, bases=(own.Together,), frozen=True)


def saved(model, *others):
    return again(st.DealFile(whole(st.Pool([loan()])), model), [type(model), own, *others]).model


@pytest.mark.parametrize("known", [own, own.Clayton, [own.Clayton, own, st.GaussianCopula]])
def test_a_class_is_named_as_a_type(known):
    assert read('model = { type = "Clayton", theta = 0.2 }', known).model == own.Clayton(0.2)


@pytest.mark.parametrize("model", [st.CreditCycle(own.Clayton(0.3)), own.Together()])
def test_every_kind_of_term_gives_the_same_losses_again(model):
    curve, recovery = own.Weibull(20, 1.5, datetime.date(2027, 1, 25)), own.Ladder(np.array([0.2, 0.3, 0.7]))
    mortgage = loan(curve=curve, recovery=recovery, coupon=0.05, amortization="level")
    pool = st.Pool.repeat(mortgage, 30, prepayment=own.Steady(st.HullWhite(0.03, 0.1, 0.01), 0.01))
    trigger = steps.Trigger(own.Late(3), then=[own.PayDown((steps.Sequential(),))], otherwise=[steps.ProRata()])
    priority = st.Priority(interest=[steps.Interest(), steps.Residual()], principal=[trigger, steps.Residual()])
    deal = st.Deal("d", pool, [st.Tranche("A", share=0.9, coupon=0.03), st.Tranche("B", share=0.1)], waterfall=priority)
    file = st.DealFile(
        deal, model, measure=own.Gloom(0.1) if type(model) is own.Together else None, scenarios=200, seed=1
    )
    back = again(file)
    assert (back.model, back.measure, back.deals[0].waterfall) == (model, file.measure, priority)
    pd.testing.assert_frame_equal(back.simulate().loss_rates, file.simulate().loss_rates, check_exact=True)


def test_a_loan_file_holds_them_too():
    curve, recovery = own.Weibull(20, 1.5, datetime.date(2027, 1, 25)), own.Ladder(np.array([0.25, 0.5]))
    pool = st.Pool.from_frame(unlike_frame(300)[["balance"]], maturity=5, curve=curve, recovery=recovery)
    last = again(st.DealFile(whole(pool))).deals[0].pool.loans[299]
    assert len(list(Path().glob("*.parquet"))) == 1
    assert (last.curve, last.recovery.rungs.tolist()) == (curve, [0.25, 0.5])
    with pytest.raises(st.StructraError, match=r'parquet", the type "Weibull" is not known.*--import'):
        st.read_deal_file("deal.toml")


def test_so_do_a_tapes_terms():
    Path("loans.csv").write_text("Balance,Rating\n1,A\n2,B\n")
    Path("deal.toml").write_text(
        """format = 1
[tapes.t]
path = "loans.csv"
maturity = 5
recovery = { type = "Ladder", rungs = [0.1, 0.5] }
lookup.curve.A = { type = "Weibull", life = 30 }
lookup.curve.B = { hazard_scale = 2, curve = { type = "Weibull", life = 10 } }
[[deals]]
name = "d"
tape = "t"
tranches = [{ name = "all", share = 1 }]
"""
    )
    loss = st.read_deal_file("deal.toml", types=own).deals[0].pool.to_frame()["curve"]
    assert [curve.default_probability(5) for curve in loss] == pytest.approx(-np.expm1([-5 / 30, -1]))


@attrs.frozen
class Part:
    weight: float


CURVE = st.CreditCurve.from_hazard({1: 0.01, 3: 0.02})
VALUES = [
    *(None, True, 3, 2**70, 0.1, float("inf"), "=x\n", datetime.date(2027, 1, 25), (), [], {}),
    *((1, 2.0, "a"), [1, (2, [None])], {"a": [1]}, {"type": "none"}, {1: 0.5, (2, "b"): {}}, {"hazard": 0.01}),
    *(np.array([1, 2]), np.eye(2), np.array([0.1], "float32"), np.array([], int), np.array([True])),
    *(
        CURVE,
        st.GaussianCopula(0.2),
        own.Clayton(1),
        Part(0.5),
        (steps.Sequential(), own.Late(2)),
        loan(balance=1.0, maturity=5.0),
    ),
    *(st.DiscountCurve([0.03]), st.Floating(0.03, 0.01), st.Prepayment.psa(150), st.RatingScale({"A": CURVE})),
]


@pytest.mark.parametrize("value", VALUES, ids=range(len(VALUES)))
def test_a_field_without_an_annotation_keeps_its_value_and_its_type(value):
    back = saved(model_class(x=attrs.field())(value), Part).x
    assert (type(back), repr(back)) == (type(value), repr(value))
    assert np.array_equal(back, value) if isinstance(value, np.ndarray) else back == value


@pytest.mark.parametrize(
    ("annotation", "text", "value"),
    [
        (float, "2", 2),
        (float | None, "0.5", 0.5),
        (list[float], "[1, 2.5]", [1, 2.5]),
        (Sequence[str], '"a"', ("a",)),
        (tuple[str, list[int]], '["a", [1]]', ("a", [1])),
        (NDArray[np.float64], "[[1, 0.5], [0.5, 1]]", np.array([[1, 0.5], [0.5, 1]])),
        (Mapping[float, float], '{ "0.5" = 0.1, 2 = 0.2 }', {0.5: 0.1, 2: 0.2}),
        (dict[str, st.CreditCurve], "{ A = { hazard = 0.01 } }", {"A": st.CreditCurve.from_hazard(0.01)}),
        (float | st.Recovery, '{ type = "beta", mean = 0.4, std = 0.2 }', st.BetaRecovery(0.4, 0.2)),
        (tuple[steps.Step, ...], '{ type = "sequential" }', (steps.Sequential(),)),
        (st.DiscountCurve, "0.03", st.DiscountCurve([0.03])),
        ("NotImported", '{ type = "gaussian", correlation = 0.2 }', st.GaussianCopula(0.2)),
    ],
)
def test_an_annotation_says_what_is_meant(annotation, text, value):
    kind = model_class(x=attrs.field(type=annotation))
    model = read(f'model = {{ type = "Mine", x = {text} }}', kind).model
    assert repr(model.x) == repr(saved(model).x) == repr(value)


def test_awkward_fields():
    @attrs.frozen
    class Mine(own.Together):
        _secret: float
        type: str
        groups: int
        θ: float
        weights: np.ndarray = attrs.field(converter=lambda values: np.asarray(values, float), kw_only=True)
        link: Callable = np.tanh
        total: float = attrs.field(init=False, default=attrs.Factory(lambda self: self.weights.sum(), takes_self=True))
        spline: object = attrs.field(init=False, factory=lambda: CubicSpline([0, 1], [0, 1]))

        @functools.cached_property
        def double(self):
            return 2 * self.total

    model = Mine(0.5, "wide", 3, 0.1, weights=[1, 2])
    assert model.double == 6
    back = saved(model)
    assert (back._secret, back.type, back.groups, back.θ, back.total, back.link) == (0.5, "wide", 3, 0.1, 3, np.tanh)
    assert 'secret = 0.5\ntype_ = "wide"\ngroups = 3' in Path("deal.toml").read_text(encoding="utf-8")


def changed_after():
    model = model_class(count=attrs.field(init=False, default=0))()
    object.__setattr__(model, "count", 1)
    return model


def given_more():
    model = model_class()()
    object.__setattr__(model, "fitted", 0.3)
    return model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model_class(x=attrs.field(converter=lambda percent: percent / 100))(3), "it has another x"),
        (changed_after, "it has another count"),
        (given_more, "it has another fitted"),
        (lambda: model_class(x=attrs.field())(np.tanh), "in its field x, a file cannot hold a ufunc"),
        (lambda: model_class(x=attrs.field())(pd.Series([1])), "cannot hold a Series"),
        (lambda: model_class(x=attrs.field())([np.nan]), "nan is no number"),
        (lambda: model_class(x=attrs.field())(np.zeros((0, 3))), "it has another x"),
        (lambda: model_class(x=attrs.field())(Part(1)), r"Part cannot be saved: .*types=\[Part\]"),
        (lambda: model_class(x=attrs.field(type=float))("a"), 'Mine.x: it is "a"; it must be a number'),
        (lambda: model_class("Clayton")(), 'two classes are named "Clayton"'),
        (lambda: model_class("gaussian")(), "the name of a built-in type"),
    ],
)
def test_what_would_not_read_back_the_same_is_refused(build, message):
    with pytest.raises(st.StructraError, match=message):
        saved(build())
    assert not list(Path().iterdir())


def test_a_namesake_is_not_saved_as_the_class_made_known():
    with pytest.raises(st.StructraError, match="another class of that name"):
        again(st.DealFile(whole(st.Pool([loan()])), model_class("Clayton", theta=attrs.field())(0.2)))


class Bare(st.Recovery):
    def quantile(self, levels, state):
        return levels


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ('type = "Claytn", theta = 1', 'Did you mean "Clayton".*--import'),
        ('type = "Clayton"', 'at model: the key "theta" is missing'),
        ('type = "Clayton", teta = 1', 'no field "teta". Did you mean "theta"'),
        ('type = "Clayton", theta = "1"', 'at model.theta: it is "1"; it must be a number'),
        ('type = "Clayton", theta = true', "it must be a number"),
        ('type = "Clayton", theta = [1]', "it is a list; it must be a number"),
        ('type = "Clayton", theta = nan', "it is nan"),
        ('type = "Clayton", theta = -1', "Clayton refuses these values: ValueError: 'theta' must be > 0"),
        ('type = "Weibull", life = 1', "Weibull is no DefaultModel"),
        ('type = "Mine", x = { type = "Bare" }', "Bare is no attrs class"),
        ('type = "Mine", x = { type = "Ladder", rungs = [[1], [1, 2]] }', "at model.x.rungs: its rows differ"),
        ('type = "Mine", x = { type = "Ladder", rungs = ["1"] }', "numbers only"),
        ('type = "Mine", x = { type = "array", value = [0.5], dtype = "int64" }', "does not hold these numbers"),
        ('type = "Mine", x = { type = "dict", value = [1] }', "it must be written as"),
        ('type = "Mine", x = { type = "collateral" }', "may be a measure or a recovery"),
    ],
)
def test_mistakes(model, message):
    with pytest.raises(st.StructraError, match=message):
        read(f"model = {{ {model} }}", [own, Bare, model_class(x=attrs.field())])


@pytest.mark.parametrize("name", ["Clayton", "beside.Clayton", "beside:Clayton", "beside"])
def test_a_file_alone_finds_no_class(name, monkeypatch):
    Path("beside.py").write_text("class Clayton: ...")
    monkeypatch.syspath_prepend(".")
    with pytest.raises(st.StructraError, match=r"is not known.*--import.*types=\["):
        read(f'model = {{ type = "{name}", theta = 0.2 }}', ())
    assert "beside" not in sys.modules


def test_a_module_lends_no_class_that_it_only_imports():
    module = types.ModuleType("mine")
    vars(module).update(Mine=model_class(x=attrs.field()), Part=Part)
    with pytest.raises(st.StructraError, match='"Part" is not known'):
        read('model = { type = "Mine", x = { type = "Part", weight = 1 } }', module)


@pytest.mark.parametrize("known", ["my_models.py", [own.Clayton(0.2)], None])
def test_types_are_classes_or_modules(known):
    with pytest.raises(st.StructraError, match="it must list classes or imported modules"):
        read("", known)
