"""Results as plain text."""

import itertools
import math
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import pandas as pd

from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order, node_balances
from structra.engine.results.result import Simulation
from structra.errors import printable
from structra.pricing.bonds.decrement import DecrementTable
from structra.report import tables
from structra.report.cards import layers
from structra.report.text import counted, money, percent

_MAX_ROWS, _DEALS_A_LAYER, _WIDTH = 30, 3, 100
_ERRORS = "Losses are in percent of each node's balance; ± is one standard error, in percentage points."
_OWN_CURVES = "each loan's expected defaults"
_TARGETS = (("default_probability", "P(loss)", "target P"), ("expected_loss", "expected loss", "target loss"))
# The heading and the format of each column of `capital` that is printed.
_CAPITAL_COLUMNS = {
    "approach": ("approach", ""),
    "attachment": ("A", ".2%"),
    "detachment": ("D", ".2%"),
    "k": ("K", ".2%"),
    "p": ("p", ".2f"),
    "risk_weight": ("weight", ".2%"),
    "set_by": ("set by", ""),
    "capital": ("capital", ",.2f"),
    "held_capital": ("held", ",.2f"),
}


def summary_text(
    result: Simulation, summary: pd.DataFrame, level: float, nodes: list[str], returns: pd.DataFrame
) -> str:
    """The settings, the summary of `nodes`, and the `returns` of the equities among them."""
    shown, earning = summary.loc[nodes], returns[returns.index.isin(nodes)]
    columns = {"balance": shown["balance"].map(money)} | _estimates(shown, tables.estimates(level))
    lines = [*_heading(tables.run_settings(result)), *_table(shown, columns), "", _ERRORS]
    return "\n".join(lines + _left_out(shown, summary) + (_returns(earning) if len(earning) else []))


def _returns(returns: pd.DataFrame) -> list[str]:
    headings = {"irr_50%": "median return", "irr_5%": "5th percentile", "irr_95%": "95th percentile"}
    columns = {heading: returns[name].map(percent) for name, heading in headings.items()}
    columns |= _estimates(returns, {"irr": "mean", "loss_probability": "P(return < 0)"})
    scenarios = counted(returns["scenarios"].iloc[0], "scenario")
    return [
        "",
        *_table(returns, columns),
        "",
        "An equity's loss counts only principal, and not the excess interest that it is paid, so judge it",
        f"by its return. These are yearly, to a buyer at par, in {scenarios}.",
    ]


def projection_text(deals: Sequence[Deal], summary: pd.DataFrame, given: Mapping[str, Any], all_nodes: bool) -> str:
    """What each node is paid and loses in a projection."""
    shown = summary.loc[riskiest(deals, _loss_rates(summary), all_nodes)]
    columns = {name: shown[name].map(_amount) for name in ("balance", "interest", "principal", "loss")}
    columns["life"] = shown["wal"].map(lambda years: "" if math.isnan(years) else f"{years:.2f}")
    heading = f"Projected at {given.get('curve', _OWN_CURVES)}" + f", under {given.get('measure')}" * (
        "measure" in given
    )
    note = "Amounts are totals, and life is the average life in years. One scenario says nothing of the risk."
    return "\n".join([printable(heading), "", *_table(shown, columns), "", note, *_left_out(shown, summary)])


def decrement_texts(
    by_deal: Mapping[str, DecrementTable], given: Mapping[str, Any], summary: pd.DataFrame, all_nodes: bool
) -> list[str]:
    """A passage for each deal's decrement tables; of many, for those that the projection's `summary` finds riskiest."""
    names, rates = list(by_deal), _loss_rates(summary)
    if not all_nodes and len(names) > _DEALS_A_LAYER:
        names = sorted(names, key=lambda name: -rates[f"{name}/pool"])[:_DEALS_A_LAYER]
    speeds = f"speed in {given['unit'].upper()}" if "unit" in given else "speed"
    terms = f"{given.get('loss', 'no defaults')}, to {'call' if given.get('to_call') else 'maturity'}"
    texts = [
        printable(f"Decrement of {name}: percent of the first balance by {speeds}, with {terms}")
        + "\n\n"
        + "\n".join(map(printable, by_deal[name].to_text().split("\n")))
        for name in names
    ]
    more = len(by_deal) - len(names)
    return texts + [f"{counted(more, 'more deal')}: pass --all to see every one."] * bool(more)


def price_text(deals: Sequence[Deal], prices: pd.DataFrame, settings: Mapping[str, Any], all_nodes: bool) -> str:
    """Each tranche's protection, senior first as in the other tables."""
    shown = prices.loc[riskiest(deals, prices["expected_loss"], all_nodes)]
    columns = _estimates(shown, {name: name.replace("_", " ") for name in ("expected_loss", "protection")})
    for name, heading, scale, decimals in (("annuity", "annuity", 1, 3), ("spread", "spread, bp", 1e4, 1)):
        pairs = zip(scale * shown[name], scale * shown[f"{name}_error"], strict=True)
        columns[heading] = _paired([(f"{value:,.{decimals}f}", f"±{error:,.{decimals}f}") for value, error in pairs])
    if "upfront" in shown:
        columns |= _estimates(shown, {"upfront": "upfront"})
    terms = [f"Method {settings['method']}, discounted at {settings['discount']}"]
    if settings["method"] != "simulation" and (draws := _draws(settings)):
        terms.append(f"Only if it must sample the factors: {', '.join(draws)}")
        settings = {key: value for key, value in settings.items() if key not in ("scenarios", "seed")}
    note = "Figures are per unit of each tranche; ± is the method's error, or one standard error if it samples."
    return "\n".join([*_heading(settings, *terms), *_table(shown, columns), "", note, *_left_out(shown, prices)])


def stress_text(deals: Sequence[Deal], table: pd.DataFrame, settings: Mapping[str, Any], all_nodes: bool) -> str:
    """A table for each case. Deals are ranked by their worst one."""
    worst = table["expected_loss"].groupby("node", sort=False).max()
    nodes, lines = riskiest(deals, worst, all_nodes), _heading(settings)
    first, second, *tail = tables.estimates(settings["level"]).items()
    for case in table.index.unique("case"):
        shown, words = table.loc[case].loc[nodes], settings["cases"].get(case)
        headings = dict([first, second, *[("expected_loss_change", "its change")] * bool(words), *tail])
        title = textwrap.wrap(printable(f"{case}: {words or 'as in the file'}"), _WIDTH, subsequent_indent="  ")
        lines += [*title, *_table(shown, _estimates(shown, headings)), ""]
    return "\n".join([*lines, _ERRORS, *_left_out(nodes, worst)])


def sizing_text(deals: Sequence[Deal], summary: pd.DataFrame, settings: Mapping[str, Any], all_nodes: bool) -> str:
    """Each tranche's new size, and its risk beside its target."""
    shown = summary.loc[riskiest(deals, summary["expected_loss"], all_nodes)]
    columns = {"balance": shown["balance"].map(money), "share": shown["share"].map(percent)}
    pairs = zip(shown["attachment"], shown["attachment_error"], strict=True)
    columns["attachment"] = _paired([(percent(at), f"±{100 * by:.2f}" * (not math.isnan(by))) for at, by in pairs])
    for name, heading, target in _TARGETS:
        columns |= _estimates(shown, {name: heading})
        if (targets := shown[f"{name}_target"]).notna().any():
            columns[target] = targets.map(lambda most: "" if math.isnan(most) else percent(most))
    lines = [*_heading(settings), *_table(shown, columns), "", _ERRORS]
    return "\n".join(lines + _left_out(shown, summary))


def capital_text(table: pd.DataFrame) -> str:
    """Each node's weight and capital, with the main inputs."""
    shown = {name: style for name, style in _CAPITAL_COLUMNS.items() if name in table}
    cells = [["node", *(heading for heading, _ in shown.values())]]
    for node, row in table.iterrows():
        figures = ("" if pd.isna(row[name]) else format(row[name], style) for name, (_, style) in shown.items())
        cells.append([printable(node), *figures])
    sources = ("12 CFR 217.43" if name == "ssfa" else "the Basel Framework of 2023" for name in table["approach"])
    rules = " and ".join(dict.fromkeys(sources))
    return "\n".join([*_aligned(cells), "", f"Capital is 8% of the weighted balance, under {rules}. It is not advice."])


def riskiest(roots: Sequence[Deal], loss_rates: pd.Series, all_nodes: bool) -> list[str]:
    """The nodes to print: all, or if they are too many, those of the deals whose pools lose the largest share.

    The riskiest deal of each layer comes first, from the top, then the next of each. A layer gives at most a few,
    but for the deals that were asked for.
    """
    rates = loss_rates.to_dict()
    balances = {deal.name: node_balances([deal]) for deal in deals_in_order(roots)}
    nodes = {name: [node for node in own if node in rates] for name, own in balances.items()}
    if all_nodes or len(rates) <= _MAX_ROWS:
        return [node for own in nodes.values() for node in own]

    def risk(deal: Deal) -> float:
        """Where the pool has no row, its tranches stand for it."""
        own = balances[deal.name]
        lost = sum(rates[node] * own[node] for node in nodes[deal.name])
        return rates.get(deal.node("pool"), lost / (sum(own[node] for node in nodes[deal.name]) or 1))

    asked = {deal.name for deal in roots}
    ranked = [
        sorted((it for it in layer if nodes[it.name]), key=risk, reverse=True)
        for layer in layers(deals_in_order(roots))
    ]
    chosen, rows = set(), 0
    for rank, peers in enumerate(itertools.zip_longest(*reversed(ranked))):
        for name in (deal.name for deal in peers if deal is not None):
            if (rank < _DEALS_A_LAYER or name in asked) and rows < _MAX_ROWS:
                chosen.add(name)
                rows += len(nodes[name])
    return [node for layer in ranked for deal in layer if deal.name in chosen for node in nodes[deal.name]]


def _loss_rates(summary: pd.DataFrame) -> pd.Series:
    return (summary["loss"] / summary["balance"]).fillna(0)


def _amount(amount: float) -> str:
    return money(round(amount, 6) + 0.0)


def _left_out(shown: Sized, whole: Sized) -> list[str]:
    more = len(whole) - len(shown)
    return [f"These are the riskiest deals. {counted(more, 'more node')}: pass --all to see every one."] * bool(more)


def _draws(settings: Mapping[str, Any]) -> list[str]:
    parts = [counted(settings["scenarios"], "scenario")] if "scenarios" in settings else []
    return parts + ([f"seed {settings['seed']}"] if "seed" in settings else [])


def _heading(settings: Mapping[str, Any], *more: str) -> list[str]:
    lines = [", ".join([settings["model"], *_draws(settings)]), *more]
    if "measure" in settings:
        size = settings.get("effective_sample_size")
        lines.append(settings["measure"] + ("" if size is None else f", effective sample size {size:,.0f}"))
    return [*map(printable, lines), ""]


def _width(text: str) -> int:
    """In a terminal's columns, of which a Chinese or Japanese character takes two and a combining accent none."""
    return sum(0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF") for each in text)


def _estimates(table: pd.DataFrame, headings: Mapping[str, str]) -> dict[str, Iterable[str]]:
    """By its heading, each of these columns in percent, with its error."""
    return {
        heading: _paired(list(map(tables.with_error, table[name], table[f"{name}_error"])))
        for name, heading in headings.items()
    }


def _paired(pairs: list[tuple[str, str]]) -> list[str]:
    width = max(len(error) for _, error in pairs)
    return [f"{value} {error:{width}}" for value, error in pairs]


def _table(table: pd.DataFrame, columns: Mapping[str, Iterable[str]]) -> list[str]:
    rows = zip(map(printable, table.index), *columns.values(), strict=True)
    return _aligned([["node", *columns], *map(list, rows)])


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([name + " " * (widths[0] - _width(name)), *map(str.rjust, figures, widths[1:])]).rstrip()
        for name, *figures in cells
    ]
