"""The tables that come with a result, each checked to be of the report's deals."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, final

import attrs
import pandas as pd

from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order, node_balances
from structra.errors import StructraError, show, suggest
from structra.pricing.bonds.decrement import DecrementTable
from structra.report.subject import OWNER, Subject
from structra.report.words.labels import spelled
from structra.risk.sizing.tranches import Sizing
from structra.validators import NAME, Instance, OneOf

_ERRORS = ("", "_error", "_change", "_change_error")
_COLUMNS = {
    "stress": [name + part for name in ("default_probability", "expected_loss") for part in _ERRORS],
    "capital": ["approach", "balance", "risk_weight", "capital", "set_by", "attachment", "detachment", "k"],
    "prices": [name + part for name in ("expected_loss", "annuity", "protection", "spread") for part in _ERRORS[:2]],
}
_RUN = ("model", "measure", "scenarios", "seed")
_SIZING = Instance(Sizing, "what size_tranches returns")
_DECREMENT = Instance(DecrementTable, "what decrement_table returns, or {deal name: that}")
_ASSUMPTIONS = Instance(Mapping, 'a mapping like {"Discount rate": "3% a year"}')


@final
@attrs.frozen(eq=False, kw_only=True)
class Given:
    stress: pd.DataFrame | None
    capital: pd.DataFrame | None
    prices: list[pd.DataFrame]
    sizing: Sizing | None
    decrement: dict[str, DecrementTable]
    assumptions: dict[str, Any]

    @staticmethod
    def of(
        subject: Subject, *, stress: Any, capital: Any, prices: Any, sizing: Any, decrement: Any, assumptions: Any
    ) -> "Given":
        deals = {deal.name: deal for deal in subject.deals}
        if stress is not None:
            _check_table("stress", stress, ["case", "node"], subject.balances)
        if capital is not None:
            _check_table("capital", capital, ["node"], subject.balances)
            _check_sizes(
                "capital", capital["balance"][capital["set_by"] != "strip"].to_dict(), subject, "Work it out again."
            )
        if sizing is not None:
            sized = node_balances(deals_in_order(_SIZING.check(OWNER, "sizing", sizing).deals))
            _check_nodes("sizing", sized, subject.balances)
            _check_sizes("sizing", sized, subject, "Report on sizing.deals, which are the sized ones.")
        tables = _by_deal("prices", prices, deals)
        for name, table in tables.items():
            _check_table("prices", table, ["node"], subject.balances if name is None else node_balances([deals[name]]))
        further = _ASSUMPTIONS.check(OWNER, "assumptions", {} if assumptions is None else assumptions)
        if stress is not None and subject.result is None:
            run = {name.capitalize(): stress.attrs[name] for name in _RUN if name in stress.attrs}
            further = {name: spelled(it) if isinstance(it, str) else it for name, it in run.items()} | dict(further)
        return Given(
            stress=stress,
            capital=capital,
            prices=list(tables.values()),
            sizing=sizing,
            decrement={
                _decremented(table, subject.roots if name is None else [deals[name]]): table
                for name, table in _by_deal("decrement", decrement, deals).items()
            },
            assumptions={NAME.check(OWNER, "a label in assumptions", label): it for label, it in further.items()},
        )


def _by_deal(field: str, given: Any, deals: Mapping[str, Deal]) -> dict[str | None, Any]:
    if not isinstance(given, Mapping):
        return {} if given is None else {None: given}
    return {OneOf(deals).check(OWNER, f"a deal in {field}", name): table for name, table in given.items()}


def _check_table(field: str, table: Any, index: list[str], nodes: Iterable[str]) -> None:
    verb = "price" if field == "prices" else field
    is_frame = isinstance(table, pd.DataFrame) and len(table) and list(table.index.names) == index
    if not is_frame or not set(_COLUMNS[field]) <= set(table.columns):
        raise StructraError(
            f"{OWNER}: {field} is a {type(table).__name__} that is not what {verb} returns. Give that table, with rows "
            f"by {' and '.join(index)} and all its columns."
        )
    _check_nodes(field, table.index.unique("node"), nodes)


def _check_nodes(field: str, named: Iterable[str], nodes: Iterable[str]) -> None:
    for node in named:
        if node not in nodes:
            raise StructraError(
                f"{OWNER}: {field} has a row for {show(node)}, which is no node of the deals that it is given for. "
                f"{suggest(node, nodes)}"
            )


def _check_sizes(field: str, balances: Mapping[str, float], subject: Subject, remedy: str) -> None:
    for node, balance in balances.items():
        if not math.isclose(balance, subject.balances[node], rel_tol=1e-9):
            raise StructraError(
                f'{OWNER}: in {field}, "{node}" has a balance of {balance:,.10g}, but in the report\'s deals it has '
                f"{subject.balances[node]:,.10g}. {remedy}"
            )


def _decremented(table: Any, deals: Iterable[Deal]) -> str:
    """A decrement table does not name its deal, so it is known by its tranches and its first date."""
    balances = _DECREMENT.check(OWNER, "decrement", table).balances
    names = list(balances.columns.unique("tranche"))

    def fits(deal: Deal) -> bool:
        dates = pd.DatetimeIndex(deal.timetable.paid) if deal.payment_dates else pd.Index(deal.dates)
        return names[: len(deal.faces)] == list(deal.faces) and all(date in dates for date in balances.index)

    fitting = [deal.name for deal in deals if fits(deal)]
    if len(fitting) != 1:
        fault = f"fit {len(fitting)} of the deals" if fitting else "are not those of the deal"
        raise StructraError(
            f"{OWNER}: decrement has the tranches {show(names)}, which with its dates {fault}. Give the deal's own "
            "table, as {deal name: table}."
        )
    return fitting[0]
