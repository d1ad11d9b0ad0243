"""The plot of loss against systematic risk."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.result import Simulation
from structra.errors import StructraError, show, suggest
from structra.report import style
from structra.report.plots import MAX_LINES, line_styles, main_nodes
from structra.report.text import add_legend, literal
from structra.risk.cliff import Cliff, cliff
from structra.risk.horizon.result import HorizonRisk
from structra.validators import Instance, OneOf

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_OWNER = "plot_cliff"
_RESULT = Instance((Simulation, Cliff), "what simulate or cliff returns, or a mapping from labels to those")
_TAIL_TICKS = (1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1 - 1e-5, 1 - 1e-9)


def plot_cliff(
    result: Simulation | Cliff | Mapping[str, Simulation | Cliff],
    nodes: str | Sequence[str] | None = None,
    *,
    xscale: str = "normal",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each node's expected loss rate against systematic risk, inside its band of dispersion.

    Args:
        result: What `simulate` or `cliff` returned; or `{label: result}`, to compare runs.
        nodes: By default, those of the deals that were simulated; for a cliff, its last twelve.
        xscale: `"normal"` spaces systematic risk by standard deviations, which opens out the tail; `"linear"` evenly.
    """
    OneOf(("normal", "linear")).check(_OWNER, "xscale", xscale)
    runs = (
        dict(result) if isinstance(result, Mapping) and not isinstance(result, CashFlows) and result else {"": result}
    )
    curves = {}
    for label, run in runs.items():
        if isinstance(run, CashFlows | HorizonRisk):
            kind = "one set of cash flows" if isinstance(run, CashFlows) else "a horizon risk"
            raise StructraError(
                f"{_OWNER}: result is {kind}, but a cliff ranks many scenarios' losses to maturity. Give what simulate "
                "returns."
            )
        of_run = _curves(_RESULT.check(_OWNER, "result", run), nodes)
        for node, curve in of_run.items():
            curves[node if label == "" else str(label) if len(of_run) == 1 else f"{label}: {node}"] = curve
    ax, lines = style.axes(_OWNER, ax), []
    for (name, curve), look in zip(curves.items(), line_styles(list(curves)), strict=True):
        lines += ax.plot(curve.index, curve["expected_loss"], label=literal(name), **look)
        ax.fill_between(curve.index, curve["low"], curve["high"], color=look["color"], alpha=style.BAND_ALPHA, lw=0)
    if xscale == "normal":
        drawn = np.concatenate([curve.index for curve in curves.values()])
        ax.set_xlim(drawn.min(), drawn.max())
        ax.set_xscale("function", functions=(lambda risk: special.ndtri(np.clip(risk, 1e-16, 1 - 1e-16)), special.ndtr))
        ax.xaxis.set_ticks([tick for tick in _TAIL_TICKS if drawn.min() <= tick <= drawn.max()])
    else:
        ax.set_xlim(0, 1)
    ax.set_ylim(-0.02, 1.02)
    add_legend(ax, lines, list(curves), loc="upper left")
    style.finish(ax, "Systematic risk", "Loss rate", percent="y")
    ax.xaxis.set_major_formatter(lambda risk, _: f"{100 * risk:.11g}%")
    return ax


def _curves(run: Simulation | Cliff, nodes: str | Sequence[str] | None) -> dict[str, pd.DataFrame]:
    if isinstance(run, Simulation):
        run = cliff(run, main_nodes(run) if nodes is None else nodes)
        known = chosen = list(run.summary().index)
    else:
        known = list(run.summary().index)
        chosen = known[-MAX_LINES:] if nodes is None else list(nodes) if pd.api.types.is_list_like(nodes) else [nodes]
    for node in chosen or [nodes]:
        if node not in known:
            raise StructraError(f"{_OWNER}: nodes has {show(node)}, which the cliff lacks. {suggest(node, known)}")
    return {node: run.curves.loc[node] for node in chosen}
