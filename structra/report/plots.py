"""Plots of a capital structure, of losses, of cash flows and of implied correlations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.graph import node_balances
from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.result import Simulation
from structra.engine.results.statistics import Distribution
from structra.errors import StructraError, show, suggest
from structra.report import style
from structra.report.ranks import loss_layers
from structra.report.results import Result, deals_to_draw
from structra.report.text import add_legend, literal, money
from structra.risk.horizon.result import HorizonRisk
from structra.validators import Instance, OneOf

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_LINES = 12
MAX_STRUCTURES = 4

_RESULT = Instance((Simulation, HorizonRisk), "what simulate returns, or what horizon_risk does")
_FLOWS = Instance((CashFlows, Simulation), "what project or simulate returns")
_COLUMNS = {
    "balance": "Balance",
    "principal": "Principal paid in the period",
    "interest": "Interest paid in the period",
    "loss": "Loss in the period",
}
_LEAST_LOSS = 1e-9


def plot_capital_structure(deals: Deal | Sequence[Deal] | Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw up to four deals as columns of tranches, each from its attachment point to its detachment point.

    Tranches that share losses equally stand side by side. A simulation, a projection or a horizon risk gives its deals.
    """
    owner = "plot_capital_structure"
    deals = deals_to_draw(owner, deals)
    if len(deals) > MAX_STRUCTURES:
        raise StructraError(f"{owner}: {len(deals)} deals do not fit; give up to {MAX_STRUCTURES}, or use plot_graph.")
    ax = style.axes(owner, ax, (max(2.8 * len(deals) + 1, 4.5), style.SIZE[1]))
    for x, deal in enumerate(deals):
        _draw_structure(ax, x, deal)
    ax.set_xticks(np.arange(len(deals)) + 0.125, [literal(deal.name, 28) for deal in deals])
    ax.set(xlim=(-0.05, len(deals)), ylim=(0, 1))
    style.finish(ax, "", "Share of the pool", percent="y").grid(False)
    return ax


def _draw_structure(ax: "Axes", x: int, deal: Deal) -> None:
    balances = {it.name: balance for it, balance in zip(deal.tranches, deal.balances, strict=True) if balance}
    colors = {name: style.fill_color(position) for position, name in enumerate(balances)}
    bars: list[tuple[float, float, float, float, Any]] = []
    bands = []
    for names, low, high, _ in loss_layers(deal):
        widths = 0.25 * np.array([balances[name] for name in names]) / sum(balances[name] for name in names)
        lefts = x + widths.cumsum() - widths
        bars += [(left, high - low, width, low, colors[n]) for n, left, width in zip(names, lefts, widths, strict=True)]
        bands.append((literal(", ".join(names), 21) + ", equally" * (len(names) > 1), low, high))
    if (unissued := bands[-1][1]) > 1e-6:
        bars.append((x, unissued, 0.25, 0.0, style.FAINT))
        bands.append(("overcollateralisation", 0.0, unissued))
    *places, fills = zip(*bars, strict=True)
    ax.bar(*places, align="edge", color=fills, ec="white", lw=0.5)
    # Of very many tranches, only the thickest have room for a label.
    shown = sorted(sorted(bands, key=lambda band: band[1] - band[2])[:MAX_LINES], key=lambda band: band[1])
    middles = np.array([(low + high) / 2 for _, low, high in shown])
    heights = _spread_out(middles, 1 / max(len(shown), 8))
    for (name, low, high), middle, y in zip(shown, middles, heights, strict=True):
        ends = "–".join(f"{round(100 * end, 2):g}" for end in (low, high))
        ax.plot([x + 0.25, x + 0.32], [middle, y], color=style.MUTED, linewidth=0.6)
        label = f"{name}\n{ends}%, {money((high - low) * deal.pool.balance)}"
        ax.text(x + 0.33, y, label, va="center", size=8, color=style.INK, linespacing=1.1)


def plot_exceedance(
    result: Simulation | HorizonRisk, nodes: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw P(loss rate ≥ x) on a log scale, with a band of two standard errors. Each curve starts at P(loss > 0).

    `nodes` are by default the tracked nodes of the deals that were simulated. For a horizon risk they are its
    positions, and a loss is how far the value at the horizon falls short of its mean, in currency.
    """
    owner = "plot_exceedance"
    if isinstance(result, CashFlows):
        raise StructraError(
            f"{owner}: result is one set of cash flows, which has no distribution of losses. Give what simulate "
            "returns, or draw these with plot_cash_flows."
        )
    _RESULT.check(owner, "result", result)
    if isinstance(result, HorizonRisk):
        known = list(result.values)
        chosen = known[-MAX_LINES:] if nodes is None else _checked_nodes(owner, nodes, known)
        losses = {node: Distribution.of(fall_from_mean(result, node)) for node in chosen}
    else:
        chosen = main_nodes(result) if nodes is None else _checked_nodes(owner, nodes, result.nodes)
        losses = {node: it for node, it in zip(result.nodes, result.distributions(), strict=True) if node in chosen}
    ax = style.axes(owner, ax)
    lines, names, least = [], [], 0.01
    for node, look in zip(chosen, line_styles(chosen), strict=True):
        worst = losses[node].values[-1]
        thresholds = np.linspace(_LEAST_LOSS, worst, 250) if worst > _LEAST_LOSS else np.empty(0)
        chance, error = np.array([losses[node].at_least(each) for each in thresholds]).reshape(-1, 2).T
        lines += ax.plot(thresholds, chance, label=literal(node), **look)
        band = np.maximum(chance - 2 * error, chance / 100), chance + 2 * error
        ax.fill_between(thresholds, *band, color=look["color"], alpha=style.BAND_ALPHA, linewidth=0)
        names.append(node if len(chance) else f"{node} (no loss)")
        least = np.min(chance, initial=least, where=chance > 0)
    ax.set_ylim(max(least, 1e-8) / 2, 1.2)
    ax.set_yscale("log")
    ax.set_xlim(left=0, right=None if any(len(line.get_xdata()) for line in lines) else 1)  # type: ignore[arg-type]
    ax.minorticks_off()
    add_legend(ax, lines, names, loc="upper left", bbox_to_anchor=(1, 1))
    if isinstance(result, HorizonRisk):
        style.in_money(ax.xaxis)
        return style.finish(ax, "Value below its mean", "Probability of at least this loss", percent="y")
    return style.finish(ax, "Loss rate", "Probability of at least this loss", percent="xy")


def fall_from_mean(risk: HorizonRisk, node: str) -> FloatArray:
    values = risk.values[node].to_numpy()
    return values.mean() - values  # type: ignore[no-any-return]


def plot_cash_flows(
    flows: CashFlows | Simulation,
    nodes: str | Sequence[str] | None = None,
    *,
    column: str = "balance",
    ax: "Axes | None" = None,
) -> "Axes":
    """Stack one `column` of the nodes through time: `"balance"`, `"principal"`, `"interest"` or `"loss"`.

    `nodes` are by default the tranches of the last deal. A `Simulation` gives its mean flows.
    """
    owner = "plot_cash_flows"
    if isinstance(flows, HorizonRisk):
        raise StructraError(
            f"{owner}: flows is a horizon risk, which has values at one date and no cash flows. Use plot_exceedance, "
            "or give what project or simulate returns."
        )
    _FLOWS.check(owner, "flows", flows)
    OneOf(_COLUMNS).check(owner, "column", column)
    tables = flows.flows if isinstance(flows, Simulation) else flows
    chosen = _last_tranches(tables) if nodes is None else _checked_nodes(owner, nodes, list(tables))
    deals = [tables.deal_of(node) for node in chosen]
    dates = deals[0].dates
    for node, deal in zip(chosen, deals, strict=True):
        if not np.array_equal(deal.timetable.clock, deals[0].timetable.clock):
            raise StructraError(f'{owner}: "{chosen[0]}" and "{node}" pay on different dates. Plot them apart.')
    ax = style.axes(owner, ax)
    amounts = np.array([tables.columns[node][column] for node in chosen])
    if column == "balance":
        first = node_balances(list({deal.name: deal for deal in deals}.values()))
        first |= {node: 0.0 for node in chosen if "notional" in tables.columns[node]}
        amounts = np.column_stack([[first[node] for node in chosen], amounts[:, :-1]])
    start = deals[0].timetable.paid[0] if deals[0].timetable.paid.size else tables.start
    edges = dates if start is None else np.insert(tables[chosen[0]].index.to_numpy(), 0, start)
    areas, floor = [], np.zeros(len(dates) - 1)
    for position in reversed(range(len(chosen))):
        top, color = floor + amounts[position], style.fill_color(position)
        areas.append(ax.stairs(top, edges, baseline=floor, fill=True, color=color, linewidth=0))
        floor = top
    # A strip has no balance, principal or loss to draw.
    named = [at for at, node in enumerate(chosen) if column == "interest" or "notional" not in tables.columns[node]]
    named = named[:MAX_LINES] or [0]
    add_legend(
        ax, [areas[-1 - at] for at in named], [chosen[at] for at in named], loc="upper left", bbox_to_anchor=(1, 1)
    )
    # A deal that is called ends before its last date.
    ax.set_xlim(
        edges[0], edges[np.flatnonzero(amounts.any(axis=0))[-1] + 1 if amounts.any() and start is not None else -1]
    )
    ax.set_ylim(bottom=None if amounts.min() < 0 else 0, top=None if amounts.any() else 1)
    style.in_money(ax.yaxis)
    label = f"{_COLUMNS[column]}{', mean' * (tables.journal is None)}"
    return style.finish(ax, "Years" if start is None else "", label)


def plot_correlation_skew(correlations: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the `compound` and `base` columns of `implied_correlations` by tranche. A missing one leaves a gap."""
    owner, kinds = "plot_correlation_skew", ["compound", "base"]
    if not isinstance(correlations, pd.DataFrame) or not set(kinds) <= set(correlations.columns):
        raise StructraError(
            f"{owner}: correlations is {show(correlations)}; it must be what implied_correlations returns, "
            "with the columns compound and base."
        )
    ax = style.axes(owner, ax)
    positions, lines = np.arange(len(correlations)), []
    for position, (kind, marker) in enumerate(zip(kinds, "os", strict=True)):
        lines += ax.plot(positions, correlations[kind].to_numpy(float), marker=marker, **style.line_style(position))
    if "compound_second" in correlations and correlations["compound_second"].notna().any():
        lines += ax.plot(positions, correlations["compound_second"], "o", color=style.COLORS[0], fillstyle="none")
        kinds.append("compound, second root")
    ax.set_xticks(positions, [literal(node, 18) for node in correlations.index])
    ax.set_ylim(bottom=0)
    add_legend(ax, lines, kinds)
    return style.finish(ax, "Tranche", "Implied correlation", percent="y")


def main_nodes(result: Simulation) -> list[str]:
    """As many as fit a plot of the tracked nodes of the deals asked for; if they have none, of any."""
    asked = {node for deal in result.deals for node in node_balances([deal])}
    return ([node for node in result.nodes if node in asked] or list(result.nodes))[:MAX_LINES]


def line_styles(nodes: Sequence[str]) -> list[dict[str, Any]]:
    """A leading pool is drawn in ink, so that its tranches have the colours that they have in the other plots."""
    looks = [style.line_style(position) for position in range(len(nodes))]
    if not nodes[0].endswith("/pool"):
        return looks
    return [looks[0] | {"color": style.INK, "linestyle": "--"}, *looks[:-1]]


def _last_tranches(flows: CashFlows) -> list[str]:
    for deal in reversed(flows.deals):
        pool, *tranches = node_balances([deal])
        if found := [node for node in tranches if node in flows.columns]:
            return found
        if pool in flows.columns:
            return [pool]
    return []


def _checked_nodes(owner: str, nodes: str | Sequence[str], known: Sequence[str]) -> list[str]:
    chosen = list(nodes) if pd.api.types.is_list_like(nodes) else [nodes]
    for node in chosen or [nodes]:
        if not isinstance(node, str) or node not in known:
            raise StructraError(f"{owner}: nodes has {show(node)}, which is no tracked node. {suggest(node, known)}")
    return list(dict.fromkeys(chosen))  # type: ignore[arg-type]


def _spread_out(heights: FloatArray, gap: float) -> FloatArray:
    """Rising heights between 0 and 1, moved until they are `gap` apart."""
    steps = gap * np.arange(len(heights))
    raised = np.maximum.accumulate(np.maximum(heights, gap / 2) - steps)
    return np.minimum(raised, 1 - gap / 2 - steps[-1]) + steps
