"""What a horizon risk's positions may be worth, and lose."""

import functools
from collections.abc import Iterator
from typing import Any

import pandas as pd

from structra.engine.results.statistics import Distribution
from structra.report import style
from structra.report.blocks import Block, Cell, Note, Picture, Row, Table
from structra.report.charts import draw_distribution
from structra.report.plots import plot_exceedance
from structra.report.subject import Subject
from structra.report.text import money, percent, quoted, years
from structra.risk.horizon.positions import TOTAL
from structra.risk.horizon.result import HorizonRisk


def amount(value: float) -> str:
    return "–" if pd.isna(value) else money(value + 0).replace("-", "−")


def _estimate(row: pd.Series, name: str, least: float = 0.0) -> Cell:
    return Cell(amount(row[name]), f"±{amount(row[f'{name}_error'])}" * bool(row[f"{name}_error"] > least))


def whole_or_worst(summary: pd.DataFrame) -> str:
    """A book's total, or else the position with the largest expected shortfall."""
    return TOTAL if TOTAL in summary.index else str(summary["es"].idxmax())


def horizon_values(subject: Subject) -> Iterator[Block]:
    if (risk := subject.horizon) is None:
        return
    summary, level, tail = subject.horizon_summary, quoted(subject.level), quoted(1 - subject.level)
    terms = risk.positions.reindex(summary.index)
    rows: list[list[str | Cell]] = [
        [
            subject.name(node),
            Cell(amount(terms["notional"][node]), _quote(terms.loc[node])),
            _estimate(terms.loc[node], "value_today", least=1e-4 * row["std"]),
            _estimate(row, "mean"),
            amount(row["std"]),
            _estimate(row, "var"),
            _estimate(row, "es"),
            amount(row["es_defaults"]),
            amount(row["es_price"]),
        ]
        for node, row in summary.iterrows()
    ]
    headings = ["Position", "Notional", "Value today", "Mean value at the horizon", "Standard deviation"]
    headings += [f"VaR {level}", f"ES {level}", "ES from defaults", "ES from prices"]
    if is_rough := risk.value_errors.any():
        headings.append("Valuation error")
        rows = [[*row, amount(error)] for row, error in zip(rows, risk.value_errors, strict=True)]
    yield Table(headings, rows, cards=True)
    yield Note(
        f"Amounts are in currency. A value after {years(risk.horizon)} is the position's price then, with all the cash "
        f"that it has received or paid. VaR {level} is how far the value falls below its mean in the worst {tail} of "
        f"scenarios, at the least, and ES {level} is the mean fall in those. ES is split between defaults that have "
        "happened by then and the fall in the price of what is left."
        + " Protection is sold at the quote beneath its notional; at a fair one it is worth 0 today."
        * bool(terms["spread"].notna().any())
    )
    if is_rough:
        yield Note(
            "The prices at the horizon are estimates. The valuation error is how far one scenario's value is typically "
            "off, and each ± allows for it."
        )
    node = whole_or_worst(summary)
    draw = functools.partial(_draw_values, risk, node, summary.loc[node], level)
    caption = "The chance of falling at least so far"
    yield Row(
        [
            Picture(f"The value of {subject.name(node)} at the horizon", draw),
            Picture(caption, lambda ax: plot_exceedance(risk, ax=ax).set_ylabel("Chance")),
        ]
    )


def _quote(terms: pd.Series) -> str:
    parts = [f"{1e4 * terms['spread']:,.1f} bp"] if pd.notna(terms["spread"]) else []
    return ", ".join(parts + ([f"{percent(terms['upfront'])} upfront"] if abs(terms["upfront"]) > 1e-12 else []))


def _draw_values(risk: HorizonRisk, node: str, row: pd.Series, level: str, ax: Any) -> None:
    outcomes = Distribution.of(risk.values[node].to_numpy())
    marks = [
        ("mean", row["mean"]),
        (f"VaR {level}", row["mean"] - row["var"]),
        (f"ES {level}", row["mean"] - row["es"]),
    ]
    draw_distribution(ax, outcomes, marks, (outcomes.values[0], outcomes.values[-1]), log=True)
    style.in_money(ax.xaxis)
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel("Value")
