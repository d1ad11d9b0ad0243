import io
import itertools
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import structra as st
from structra.report.tables import with_error
from tests.cases import base_case, loan, tranches, whole
from tests.real_terms import DATES, rep_line

MODEL = st.GaussianCopula(0.2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return st.simulate(base_case(3, 50), MODEL, scenarios=2000, seed=1, measure=st.FactorShift(-1))


def drawn(ax):
    """The text that a reader sees. A formula would come apart into letters."""
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return [element.text for element in ElementTree.fromstring(file.getvalue()).findall(".//{*}text")]


def assert_readable(ax):
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert min(text.get_size() for text in ax.texts) >= 6
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_small_graph_shows_each_deal_and_holding(result):
    ax = st.plot_graph(result)
    assert {"rmbs0", "rmbs1", "rmbs2", "cdo"} <= set(drawn(ax))
    assert f"{result.summary().loc['cdo/equity', 'expected_loss']:.1%}" in drawn(ax)
    assert sum(isinstance(patch, FancyArrowPatch) for patch in ax.patches) == 3
    assert_readable(ax)


def test_a_hundred_like_deals_share_a_card():
    ax = st.plot_graph(base_case(100, 10))
    assert {"100 deals: rmbs0 … rmbs99", "1,000 loans, balance 1,000", "100 holdings, balance 100"} <= set(drawn(ax))
    assert_readable(ax)


def test_wide_deep_and_finely_cut_graphs_stay_readable():
    pool = st.Pool.repeat(loan(), 10)
    unlike = [st.Deal(f"a long name for deal number {i}", pool, [st.Tranche(f"t{i}", share=1)]) for i in range(30)]
    deal = whole(st.Pool([deal[f"t{i}"] for i, deal in enumerate(unlike)]), "layer0")
    for layer in range(1, 30):
        deal = whole(st.Pool([deal["all"]]), f"layer{layer}")
    top = st.Deal.synthetic("top", st.Pool([deal["all"], unlike[0]["t0"]]), points=np.arange(1, 40) / 100)
    ax = st.plot_graph(top)
    assert {"29 deals: layer0 … layer28", "32 more", "all tranches"} <= set(drawn(ax))
    assert_readable(ax)
    assert_readable(st.plot_capital_structure([top, unlike[0]]))


def test_a_card_says_how_many_of_its_deals_were_tracked():
    partial = st.simulate(base_case(6, 10), MODEL, scenarios=100, seed=1, track="rmbs0/equity")
    assert sum(text.endswith("(1 of 6)") for text in drawn(st.plot_graph(partial))) == 1


def test_capital_structure_runs_between_attachment_points():
    ax = st.plot_capital_structure(st.Deal("deal", st.Pool.repeat(loan(), 100), tranches(0.7, 0.2, 0.05)))
    spans = [(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.patches]
    np.testing.assert_allclose(spans, [(0.3, 1), (0.1, 0.3), (0.05, 0.1), (0, 0.05)])
    assert "10–30%, 20" in drawn(ax)


def test_exceedance_respects_the_weights(result):
    (line,) = st.plot_exceedance(result, "cdo/mezzanine").lines
    rates, weights = result.loss_rates["cdo/mezzanine"].to_numpy(), result.weights.to_numpy()
    counted = [(weights * (rates >= threshold - 1e-10)).mean() for threshold in line.get_xdata()]
    np.testing.assert_allclose(line.get_ydata(), counted)
    assert line.get_ydata()[0] == pytest.approx(result.summary().loc["cdo/mezzanine", "default_probability"])


def test_cash_flows_stack_to_the_pool():
    safe = loan(balance=100, maturity=4, curve=st.CreditCurve.from_hazard(0), amortization="linear")
    deal = st.Deal("deal", st.Pool([safe]), tranches(), frequency=1, waterfall=st.Priority.sequential())
    for column, total in (("balance", [100, 75, 50, 25]), ("principal", [25] * 4)):
        top = st.plot_cash_flows(st.project(deal), column=column).patches[-1].get_data()
        np.testing.assert_allclose(top.values, total)
        np.testing.assert_allclose(top.edges, range(5))
    assert any("2029" in text for text in drawn(st.plot_cash_flows(st.project(deal, start="2027-01-25"))))


def test_the_skew_of_gaussian_prices_is_flat():
    index = st.Deal.synthetic("index", st.Pool.repeat(loan(), 25), points=[0.05, 0.1], frequency=1)
    spreads = st.price(index, MODEL, discount=0.03)["spread"]
    quotes = [st.Quote(name, spread=spreads[f"index/{name}"]) for name in ("0-5", "5-10")]
    ax = st.plot_correlation_skew(st.implied_correlations(index, quotes, discount=0.03))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 0.2, atol=1e-4)
    assert {"index/0-5", "compound", "base"} <= set(drawn(ax))


@pytest.mark.parametrize(("name", "shown"), [("$x$",) * 2, ("_x",) * 2, (r"\$\bad$",) * 2, ("a\x00\n", r"a\x00\n")])
def test_names_are_drawn_as_written_on_the_axes_given(name, shown):
    deal = st.Deal(name, st.Pool.repeat(loan(), 10), [st.Tranche(name, share=1)], frequency=1)
    result = st.simulate(deal, MODEL, scenarios=50, seed=1)
    skew = pd.DataFrame({"compound": [np.nan], "base": [0.2]}, index=[name])
    for plot, subject, label in (
        (st.plot_graph, deal, shown),
        (st.plot_capital_structure, deal, shown),
        (st.plot_exceedance, result, f"{shown}/{shown}"),
        (st.plot_cash_flows, result, f"{shown}/{shown}"),
        (st.plot_correlation_skew, skew, shown),
    ):
        ax = Figure().subplots()
        assert plot(subject, ax=ax) is ax
        assert label in drawn(ax)
    assert not plt.get_fignums()


def test_refusals(result):
    yearly, monthly = (whole(st.Pool([loan()]), f"d{count}", frequency=count) for count in (1, 12))
    bonds = st.horizon_risk(yearly.pool, MODEL, rates=0.03, horizon=1, scenarios=10, seed=1)
    for call, message in (
        (lambda: st.plot_exceedance(result, "cdo/seniro"), 'Did you mean "cdo/senior"'),
        (lambda: st.plot_exceedance(result, []), "no tracked node"),
        (lambda: st.plot_exceedance(yearly), "what simulate returns"),
        (lambda: st.plot_exceedance(st.project(yearly)), "one set of cash flows, which has no distribution"),
        (lambda: st.plot_cliff(st.project(yearly)), "one set of cash flows, but a cliff"),
        (lambda: st.plot_cliff(bonds), "a horizon risk, but a cliff"),
        (lambda: st.plot_cash_flows(bonds), "no cash flows. Use plot_exceedance"),
        (lambda: st.plot_graph(bonds), "has no deal to draw"),
        (lambda: st.plot_cash_flows(result, column="principle"), 'Did you mean "principal"'),
        (lambda: st.plot_cash_flows(st.project([yearly, monthly]), ["d1/all", "d12/all"]), "different dates"),
        (lambda: st.plot_capital_structure([yearly] * 5), "up to 4"),
        (lambda: st.plot_correlation_skew(result.summary()), "compound and base"),
        (lambda: st.plot_graph(yearly, ax="left"), "Matplotlib Axes"),
    ):
        with pytest.raises(st.StructraError, match=message):
            call()


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (0.0563, 0.0005, ("5.63%", "±0.05")),
        (0.000063, 0.000024, ("0.0063%", "±0.0024")),
        (3e-9, 2e-10, ("3.0e-07%", "±2e-08")),
        (0, 0, ("0.00%", "±0.00")),
    ],
)
def test_a_small_risk_is_not_rounded_to_none(value, error, texts):
    assert with_error(value, error) == texts


def test_a_real_deals_plots_name_what_they_draw():
    notes = [st.Tranche("A", share=0.9, coupon=0.05), st.Tranche("X", notional="A", coupon=0.01)]
    pool = st.Pool([rep_line()], prepayment=st.Prepayment.abs(1.3))
    deal = st.Deal(
        "d", pool, notes, frequency=12, waterfall=st.Priority.sequential(clean_up_call=0.5), payment_dates=DATES
    )
    assert repr(pool.prepayment) == "Prepayment(abs=1.3)"
    assert "overcollateralisation\n0–10%, 100,000" in [
        text.get_text() for text in st.plot_capital_structure(deal).texts
    ]
    ax = st.plot_cash_flows(flows := st.project(deal))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["d/A"]
    assert ax.get_xlim()[1] == ax.xaxis.convert_units(flows["d/A"].query("principal > 0").index[-1])


def test_plots_take_a_projection_and_a_horizon_risk():
    index = st.Deal.synthetic("index", st.Pool.repeat(loan(), 20), points=[0.1], frequency=1)
    risk = st.horizon_risk(index, MODEL, rates=0.03, horizon=1, scenarios=500, seed=1)
    falls, chances = st.plot_exceedance(risk, "index/0-10").lines[0].get_data()
    values = risk.values["index/0-10"].to_numpy()
    np.testing.assert_allclose(chances, [np.mean(values <= values.mean() - fall + 1e-10) for fall in falls])
    flows = st.project(index)
    assert f"{(1 - 0.97**5) * 0.5 / 0.1:.1%}" in drawn(st.plot_graph(flows))
    for subject in (risk, flows):
        assert "0-10\n0–10%, 2" in [text.get_text() for text in st.plot_capital_structure(subject).texts]
    assert "index" in drawn(st.plot_graph(risk))
