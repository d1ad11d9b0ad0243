import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import structra as st
from tests.cases import loan, tranches

NAME = r"_$\nonsense{x}$"


@pytest.fixture(scope="module")
def result():
    deal = st.Deal(NAME, st.Pool.repeat(loan(), 100), tranches(), frequency=1)
    return st.simulate(deal, st.GaussianCopula(0.2), scenarios=3000, seed=1)


@pytest.mark.parametrize("scale", ["normal", "linear"])
def test_it_draws_the_curves_and_bands_on_the_axes_given_and_keeps_names_as_text(result, scale):
    ax = Figure().subplots()
    assert st.plot_cliff(result, xscale=scale, ax=ax) is ax
    curves = st.cliff(result).curves
    for node, line, band in zip(result.nodes, ax.lines, ax.collections, strict=True):
        np.testing.assert_array_equal(line.get_xydata().T, [curves.loc[node].index, curves.loc[node, "expected_loss"]])
        assert band.get_paths()[0].vertices[:, 1].max() == curves.loc[node, "high"].max()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(drawn := io.StringIO(), format="svg")
    assert f">{NAME}/senior<" in drawn.getvalue()


def test_runs_are_compared_under_their_labels(result):
    runs = {"first": result, "second": st.cliff(result, band=0.5)}
    ax = st.plot_cliff(runs, f"{NAME}/mezzanine", ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]


def test_bad_arguments_are_refused(result):
    for subject, options, message in [
        (result.deals[0], {}, "what simulate or cliff returns"),
        ({}, {}, "what simulate or cliff returns"),
        (st.cliff(result), {"nodes": "other"}, "which the cliff lacks"),
        (result, {"xscale": "log"}, "xscale is"),
    ]:
        with pytest.raises(st.StructraError, match=message):
            st.plot_cliff(subject, **options)
