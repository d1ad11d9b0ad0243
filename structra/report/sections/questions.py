"""The answers that came with the result: stress, capital, prices, sizing and decrement tables."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from structra.pricing.bonds.decrement import DecrementTable
from structra.report.blocks import FOLDED_BEYOND, Block, Cell, Facts, Heading, Note, Row, Table, estimated
from structra.report.subject import Subject
from structra.report.tables import with_error
from structra.report.text import day, listed, money, percent, quoted, sentence
from structra.report.words.labels import spelled
from structra.report.words.terms import in_words
from structra.risk.sizing.tranches import Sizing

_ERRORS_APART = 5
_CASES_ACROSS, _SPEEDS_ACROSS = 5, 6
_APPROACHES = {"sec_irba": "SEC-IRBA", "sec_erba": "SEC-ERBA", "sec_sa": "SEC-SA", "ssfa": "SSFA"}
_STRESSED = {"expected_loss": "Expected loss", "default_probability": "Chance of loss"}


def stressed_nodes(subject: Subject, stress: pd.DataFrame) -> list[str]:
    """The pools and notes of the featured deals, or of any if the table has none of those."""
    tracked = set(stress.index.unique("node"))
    of_each = (
        [it for deal in deals for it in (deal.node("pool"), *subject.notes(deal))]
        for deals in (subject.featured, subject.deals)
    )
    return next((found for nodes in of_each if (found := [node for node in nodes if node in tracked])), [])


def stress_tests(subject: Subject, stress: pd.DataFrame | None) -> Iterator[Block]:
    if stress is None:
        if subject.simulation:
            yield Note(
                "No stress was run for this report, so it does not show how the results depend on the assumptions."
            )
        return
    cases, nodes, said = (
        list(stress.index.unique("case")),
        stressed_nodes(subject, stress),
        stress.attrs.get("cases", {}),
    )
    if warning := other_base(subject, stress):
        yield warning
    yield Facts({case: sentence(spelled(said[case])) for case in cases if case in said})
    for name, caption in _STRESSED.items() if nodes else ():
        for start in range(0, len(cases), _CASES_ACROSS):
            across = cases[start : start + _CASES_ACROSS]
            rows = [[subject.name(node), *(_stressed(stress, case, node, name) for case in across)] for node in nodes]
            yield Table(["", *across], rows, caption, cards=len(across) > 3)
    notes = [
        "Beneath a stressed figure is its change from the base case, in percentage points, with that change's standard "
        "error. The cases share their random numbers where the model allows."
    ]
    if subject.equities & set(stress.index.unique("node")):
        notes.append("The equity is left out, as a stress measures lost principal and not its return.")
    if len(subject.deals) > len(subject.featured):
        notes.append("Only the deals that the report shows in full are listed.")
    run = [f"{stress.attrs['scenarios']:,} scenarios"] if "scenarios" in stress.attrs else []
    run += [f"the seed {stress.attrs['seed']}"] if "seed" in stress.attrs else []
    run += [f"as its {name} {spelled(stress.attrs[name])}" for name in ("model", "measure") if name in stress.attrs]
    own = ", so its base case need not match the figures above" * bool(subject.simulation)
    yield Note(" ".join(notes) + f" The stress is a run of its own, with {listed(run)}{own}." * bool(run))


def other_base(subject: Subject, stress: pd.DataFrame) -> str:
    """A warning, if the base case is not this simulation. A table does not record its deals' terms."""
    if subject.simulation is None or "scenarios" not in stress.attrs:
        return ""
    counts = np.array([subject.simulation.scenarios, stress.attrs["scenarios"]])
    for node in stressed_nodes(subject, stress):
        if node in subject.summary.index and ("base", node) in stress.index:
            rows = subject.summary.loc[node], stress.loc["base", node]
            means, errors = (np.array([row[name] for row in rows]) for name in ("expected_loss", "expected_loss_error"))
            # A run that saw no loss has no error to go by, but a loss rate's variance is no more than its mean.
            variance = (errors**2 * counts).max() if means.all() else means.max()
            if np.ptp(means) > _ERRORS_APART * math.sqrt(variance * (1 / counts).sum()) + 1e-9:
                return (
                    f"The stress's base case is not this run: {subject.name(node)} loses {percent(means[1])} on "
                    f"average there, and {percent(means[0])} here. So its model, measure or terms differ."
                )
    return ""


def _stressed(stress: pd.DataFrame, case: str, node: str, name: str) -> str | Cell:
    if (case, node) not in stress.index:
        return "–"
    row = stress.loc[case, node]
    if case == "base" or not row[f"{name}_change"]:
        return estimated(row, name)
    change, error = with_error(row[f"{name}_change"], row[f"{name}_change_error"])
    change = change.removesuffix("%")
    return Cell(estimated(row, name).text, f"{'−' if change[0] == '-' else '+'}{change.removeprefix('-')} {error}")


def _figure(value: float, written: Any) -> str:
    return "–" if pd.isna(value) else str(written(value))


def _split(subject: Subject, headings: Sequence[str], rows: Mapping[str, list[str | Cell]]) -> Iterator[Table]:
    """A table for the featured deals' nodes, and another for the rest."""
    first = {deal.node(part) for deal in subject.featured for part in ("pool", *deal.faces)}
    for caption, wanted in (("", True), ("The other deals", False)):
        if own := [[subject.name(node), *cells] for node, cells in rows.items() if (node in first) == wanted]:
            yield Table(["", *headings], own, caption, cards=True, folded=not wanted and len(own) > FOLDED_BEYOND)


def regulatory_capital(subject: Subject, capital: pd.DataFrame | None) -> Iterator[Block]:
    if capital is None:
        return
    rows: dict[str, list[str | Cell]] = {}
    for node, row in capital.iterrows():
        layer = (
            "–" if pd.isna(row["attachment"]) else f"{percent(row['attachment'], 1)} to {percent(row['detachment'], 1)}"
        )
        rule = {"assets": "the loans, held directly", "strip": "a strip has none"}.get(row["set_by"], row["set_by"])
        rows[node] = [
            _APPROACHES.get(row["approach"], "–"),
            money(row["balance"]),
            layer,
            _figure(row["k"], percent),
            Cell(_figure(row["risk_weight"], lambda weight: percent(weight, 1)), rule),
            _figure(row["capital"], money),
        ]
        if "held_capital" in capital:
            rows[node].append(Cell(_figure(row["held_capital"], money), _figure(row["held"], percent).strip("–")))
    headings = ["Approach", "Balance", "Layer of the pool", "Pool's capital (K)", "Risk weight", "Capital"]
    yield from _split(subject, headings + ["On what is held"] * ("held_capital" in capital), rows)
    rules = dict.fromkeys(
        "12 CFR 217.43" if it == "ssfa" else "the Basel Framework of 2023" for it in capital["approach"]
    )
    yield Note(
        f"Capital is 8% of the weighted balance, under {listed(rules)}. Beneath each weight is the rule that set it. "
        "The layers are those that the calculation was given. It is no regulatory advice."
    )


def protection_prices(subject: Subject, prices: Sequence[pd.DataFrame]) -> Iterator[Block]:
    for table in prices:
        rows = []
        for node, row in table.iloc[::-1].iterrows():
            error = (
                f"±{1e4 * row['spread_error']:,.2g}"
                if row["spread_error"] < 0.01
                else f"±{1e4 * row['spread_error']:,.0f}"
            )
            spread = Cell(
                f"{1e4 * row['spread']:,.{1 if row['spread'] > 1e-4 else 3}f}", error * bool(row["spread_error"] > 5e-7)
            )
            rows.append(
                [
                    Cell(subject.name(node), "its principal only" * (node in subject.equities)),
                    spread if math.isfinite(row["spread"]) else "no finite spread",
                    *([_priced(row, "upfront")] if "upfront" in table else []),
                    _priced(row, "protection"),
                    f"{row['annuity']:.3f}",
                    _priced(row, "expected_loss"),
                ]
            )
        headings = ["Fair spread, bp", *["Upfront"] * ("upfront" in table), "Value of protection", "Annuity, years"]
        yield Table(["", *headings, "Expected loss"], rows, cards=True)
    if prices:
        yield Note(
            "These are prices of protection against write-downs, as shares of each tranche, under the measure and "
            "discount rates that they were priced with. The fair spread is the yearly premium that is worth as much as "
            "the protection, and the annuity is the value of a premium of 1. An upfront is paid to the seller of "
            "protection, beside a fixed premium. ± is the method's own error."
        )


def _priced(row: pd.Series, name: str) -> Cell:
    cell = estimated(row, name)
    return Cell(cell.text.replace("-", "−", int(row[name] < 0)), cell.note * bool(row[f"{name}_error"] > 5e-5))


def tranche_sizes(subject: Subject, sizing: Sizing | None) -> Iterator[Block]:
    if sizing is None:
        return
    rows: dict[str, list[str | Cell]] = {}
    for node, row in sizing.summary().iterrows():
        targets = [
            f"{name.lower()} {percent(row[f'{it}_target'])}"
            for it, name in _STRESSED.items()
            if pd.notna(row[f"{it}_target"])
        ]
        error = _figure(row["attachment_error"], lambda it: f"±{100 * it:.2f}").strip("–")
        rows[node] = [Cell(money(row["balance"]), percent(row["share"])), Cell(percent(row["attachment"]), error)]
        if node in subject.equities and not targets:
            rows[node].append(Cell("The equity takes what is left", span=3))
        else:
            rows[node] += [listed(targets) or "none", *(estimated(row, name) for name in reversed(_STRESSED))]
    yield from _split(subject, ["Size", "Attachment", "Target, at most", "Chance of loss", "Expected loss"], rows)
    yield Note(
        "Each tranche with a target is as large as that target allows, senior first. The targets hold on the scenarios "
        f"of the sizing, whose seed is {sizing.seed}, and on others only to within the errors shown."
    )


def decrement_tables(subject: Subject, tables: Mapping[str, DecrementTable]) -> Iterator[Block]:
    for name, table in tables.items():
        if len(subject.deals) > 1:
            yield Heading(name)
        if terms := table.balances.attrs:
            defaults = (
                "Loans default by a loss curve that was given for these tables"
                if terms["has_loss"]
                else "No loan defaults"
            )
            yield f"{defaults}, and the balances run to {'the first call' if terms['to_call'] else 'maturity'}."
        yield Row([it for tranche in table.balances.columns.unique("tranche") for it in _decrement(table, tranche)])
    if tables:
        yield Note(
            "Each column is a prepayment speed, and each figure is the percentage of the tranche that is left after "
            "that date; * is less than half a percent. Lives are in years."
        )


def _decrement(table: DecrementTable, tranche: str) -> Iterator[Table]:
    balances, lives = table.printed_balances(tranche), table.lives[tranche]
    for start in range(0, balances.shape[1], _SPEEDS_ACROSS):
        speeds, rows = list(balances.columns[start : start + _SPEEDS_ACROSS]), []
        for at, left in balances[speeds].iterrows():
            when = _short(day(at.date())) if isinstance(at, pd.Timestamp) else f"Year {in_words(round(at, 2))}"
            rows.append([when, *left])
        rows += [
            [f"Life {end}", *(_figure(it, "{:.2f}".format) for it in row)] for end, row in lives[speeds].iterrows()
        ]
        unit = table.balances.attrs.get("unit") or ""
        labels = [_speed(speed, unit) for speed in speeds]
        yield Table([f"Speed, {unit.upper()}" if unit else "Speed", *labels], rows, tranche)


def _speed(label: Any, unit: str) -> str:
    if not unit or not isinstance(label, numbers.Real):
        return spelled(label)
    return quoted(float(label) / (1 if unit in ("cpr", "smm") else 100))


def _short(date: str) -> str:
    number, month, year = date.split()
    return f"{number} {month[:3]} {year}"
