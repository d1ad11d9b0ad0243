"""What each pool holds: its loans' strata and concentrations, and its tranches of other deals."""

import math
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order
from structra.deals.pool import Assets, Pool
from structra.deals.table import LoanTable
from structra.errors import StructraError, StructraWarning, show, suggest
from structra.report.blocks import Block, Cell, Facts, Heading, Note, Picture, Row, Table, estimated
from structra.report.cards import fold
from structra.report.graph import Drawing
from structra.report.ranks import loss_layers
from structra.report.subject import OWNER, Subject
from structra.report.text import counted, money, percent, quoted, years
from structra.report.words.terms import in_words
from structra.risk.pool_quality import concentrations, pool_quality
from structra.risk.strata import stratify
from structra.validators import in_order

_MOST_ROWS, _MOST_LABELS, _MOST_EXTRAS = 12, 60, 4
_BINS = 5
_READABLE = ("string", "categorical", "boolean", "integer", "floating")
_ID = re.compile(r"(?<![a-z])(id|identifier|number)$", re.I)
# The terms that a pool is cut by, with their headings and how their values are written.
_TERMS: dict[Hashable, tuple[str, Any]] = {
    "group": ("Loan group", None),
    "rating": ("Rating", None),
    "sector": ("Sector", None),
    "default_probability": ("Default probability", lambda value: percent(value, 1)),
    "maturity": ("Years left", "{:.3g}".format),
    "coupon": ("Coupon", percent),
    "balance": ("Balance of a loan", money),
}


def check_strata(subject: Subject, strata: Any) -> list[Hashable] | None:
    if strata is None:
        return None
    known = {name: None for deal in subject.featured for name in _columns(_loans_beneath(subject, deal))}
    for name in (names := list(in_order(OWNER, strata))):
        if not isinstance(name, Hashable) or name not in known:
            raise StructraError(
                f"{OWNER}: strata names {show(name)}, which is no column of the loans. {suggest(name, known)}"
            )
    return names


def pools(subject: Subject, strata: Sequence[Hashable] | None) -> Iterator[Block]:
    if len(subject.deals) > len(subject.roots):
        funded = (node for deal in subject.deals for node in subject.notes(deal) if node in subject.totals.index)
        losses = {node: subject.lost(node) for node in funded}
        graph = Drawing(fold(subject.deals), losses, "expected loss" if subject.simulation else "loss")
        yield Picture("Who holds whom: arrows run from a tranche to its holder", graph.draw, graph.inches, scrolls=True)
    for deal in subject.featured:
        if len(subject.featured) > 1:
            yield Heading(deal.name)
        if deal.pool.holdings:
            yield _holdings(subject, deal)
            lenders = sum(bool(len(each.pool.loans)) for each in deals_in_order([deal]))
            yield (
                f"The tables below add up all the loans beneath {deal.name}, in {counted(lenders, 'pool')}. They are "
                "not weighted by how much of each deal it holds."
            )
        if deal.buying:
            yield "These are today's loans. Those that the deal goes on to buy are in its priority of payments."
        pool = _loans_beneath(subject, deal)
        yield from _quality(pool)
        tables = [*_strata(pool, strata), *_largest(pool)]
        yield Row(tables) if tables else Note("The loans are alike in their terms, so there are no strata to show.")
    if subject.featured:
        curve = "the curve that was projected" if subject.flows and subject.flows.loans else "its own curve"
        yield Note(f"Averages are weighted by balance. A default probability runs to the loan's maturity, on {curve}.")


def _loans_beneath(subject: Subject, deal: Deal) -> Pool:
    if not deal.pool.holdings:
        return deal.pool.with_loans(subject.loans(deal))
    return Pool(Assets(LoanTable.concatenate([subject.loans(each) for each in deals_in_order([deal])])))


def _holdings(subject: Subject, deal: Deal) -> Table:
    holdings, rows = sorted(deal.pool.holdings, key=lambda holding: -holding.balance), []
    for holding in holdings[:_MOST_ROWS]:
        layer = next((layer for layer in loss_layers(holding.deal) if holding.tranche in layer.names), None)
        cells: list[str | Cell] = [
            Cell(holding.node, f"{quoted(holding.fraction)} of it" * bool(holding.fraction != 1)),
            Cell(money(holding.balance), percent(holding.balance / deal.pool.balance, 1)),
            percent(layer.enhancement) if layer else "strip",
        ]
        if subject.simulation:
            is_note, row = holding.node in subject.notes(holding.deal), subject.summary.reindex([holding.node]).iloc[0]
            unrated = "not tracked" if is_note else "equity" if layer else "–"
            cells.append(estimated(row, "expected_loss") if is_note and row.notna().any() else unrated)
        rows.append(cells)
    headings = ["Tranche held", "Balance", "Enhancement", *["Expected loss"] * bool(subject.simulation)]
    if rest := holdings[_MOST_ROWS:]:
        balance = sum(holding.balance for holding in rest)
        more = Cell(money(balance), percent(balance / deal.pool.balance, 1))
        rows.append([f"{len(rest):,} more", more, *[""] * (len(headings) - 2)])
    return Table(headings, rows, f"What {deal.name} holds")


def _quality(pool: Pool) -> Iterator[Block]:
    loans, whole = pool.loans, stratify(pool).iloc[0]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", StructraWarning)
        quality = pool_quality(pool)
    count, borrowers = f"{len(loans):,}", loans.borrowers.sum()
    if borrowers > len(loans):
        count = (
            f"{counted(len(loans), 'line')} for {'countless' if borrowers == np.inf else f'{borrowers:,.0f}'} borrowers"
        )
    facts = {"Loans": count, "Balance": money(pool.balance), "Average term left": years(whole["maturity"])}
    facts["Default probability"] = f"{percent(whole['default_probability'])} on average"
    if quality["floating_share"] < 1:
        facts["Fixed coupons"] = f"{percent(quality['fixed_coupon'])} on average" if quality["fixed_coupon"] else "none"
    if quality["floating_share"]:
        margin = f", at {percent(quality['spread'])} over the index on average" * (not math.isnan(quality["spread"]))
        facts["Floating loans"] = f"{percent(quality['floating_share'], 1)} of the pool{margin}"
    facts["Largest borrower"] = f"{percent(quality['largest_obligor'])} of the pool"
    if not math.isnan(quality["largest_industry"]):
        facts["Largest sector"] = f"{percent(quality['largest_industry'])} of the pool"
    if not math.isnan(quality["rating_factor"]) and not any("own grades" in str(it.message) for it in doubts):
        facts["Rating factor (WARF)"] = f"{quality['rating_factor']:,.0f}"
    if not math.isnan(quality["diversity_score"]):
        facts["Diversity score"] = f"{quality['diversity_score']:.1f}"
    yield Facts(facts)
    lacking = {"Rating factor (WARF)": "an agency's rating", "Diversity score": "a sector"}
    if absent := {name: label for name, label in lacking.items() if name not in facts}:
        figures = " or ".join(name.partition(" (")[0].lower() for name in absent)
        yield Note(f"There is no {figures}, as not every loan has {' or '.join(absent.values())}.")


def _columns(pool: Pool) -> dict[Hashable, pd.Series]:
    loans = pool.loans
    chances = loans.default_probability(loans.maturity[:, None])[:, 0]
    columns: dict[Hashable, Any] = {**dict(pool.to_frame().items()), "default_probability": chances}
    columns["coupon"] = np.where(loans.floating.given, np.nan, loans.coupon)
    if (loans.borrowers > 1).any():
        del columns["balance"]  # A rep line's says nothing of its borrowers'.
    return {name: pd.Series(values) for name, values in columns.items()}


def _strata(pool: Pool, asked: Sequence[Hashable] | None) -> Iterator[Table]:
    columns = _columns(pool)
    for name in _telling(pool, columns) if asked is None else asked:
        if name in columns:
            column = columns[name].dropna()
            is_cut = column.dtype.kind in "fiu" and np.isfinite(column).all() and column.nunique() > _BINS + 1
            yield _stratum(pool, name, _BINS if is_cut else None)


def _telling(pool: Pool, columns: Mapping[Hashable, pd.Series]) -> Iterator[Hashable]:
    """The terms that vary, and the first few other columns that are neither identifiers nor copies of another."""
    terms, shown, room = list(_TERMS), list[np.ndarray](), _MOST_EXTRAS
    extras = [name for name in pool.loans.extra if name not in _TERMS and not _ID.search(str(name))]
    for name in (*terms[:3], *extras, *terms[3:]):
        if name not in columns or (name in extras and (not room or infer_dtype(columns[name]) not in _READABLE)):
            continue
        codes, values = pd.factorize(columns[name])
        is_label = columns[name].dtype.kind not in "fiu"
        is_twin = is_label and any(np.array_equal(codes, other) for other in shown)
        is_id = is_label and name in extras and len(values) > min(_MOST_LABELS, len(codes) / 2)
        if len(values) > 1 and not is_twin and not is_id:
            room -= name in extras
            shown.append(codes)
            yield name


def _stratum(pool: Pool, name: Hashable, bins: int | None) -> Table:
    heading, written = _TERMS.get(name, (str(name), None))
    table = stratify(pool, name, bins=bins)
    table = table[table["loans"] > 0]
    table.index = [_label(label, written or in_words) for label in table.index]
    if len(table) > _MOST_ROWS:
        table = table.sort_values("balance", ascending=False, kind="stable")
        rest, table = table.iloc[_MOST_ROWS - 1 :], table.iloc[: _MOST_ROWS - 1]
        chance = np.average(rest["default_probability"], weights=rest["balance"])
        others = rest[["loans", "balance", "share"]].sum().to_dict() | {"default_probability": chance}
        table = pd.concat([table, pd.DataFrame([others], [f"{len(rest):,} others"])])
    rows = [
        [
            label,
            f"{row['loans']:,.0f}",
            money(row["balance"]),
            _share(row["share"]),
            percent(row["default_probability"]),
        ]
        for label, row in table.iterrows()
    ]
    return Table([heading, "Lines" if "borrowers" in table else "Loans", "Balance", "Share", "Default prob."], rows)


def _label(label: Any, written: Any) -> str:
    if not isinstance(label, pd.Interval):
        return label if isinstance(label, str) else str(written(label))
    if label.left == -np.inf:
        return f"up to {written(label.right)}"
    return (
        f"over {written(label.left)}" if label.right == np.inf else f"{written(label.left)} to {written(label.right)}"
    )


def _share(share: float) -> Cell:
    return Cell(percent(share, 1), bar=share)


def _largest(pool: Pool) -> Iterator[Table]:
    """Where the borrowers are all of one size, the list would say no more than the first one's share."""
    sizes = pool.loans.balance / pool.loans.borrowers
    if (pool.loans.borrowers > 1).all() or (np.ptp(sizes) == 0 and not pool.loans.obligor.given.any()):
        return
    ids = [it for name, it in pool.loans.extra.items() if _ID.search(str(name)) and it.is_unique and it.notna().all()]
    rows = []
    for name, row in concentrations(pool).iterrows():
        label = str(name)
        if unnamed := re.fullmatch(r"pool\[(\d+)]", label):
            label = f"loan {ids[0].iloc[int(unnamed[1])] if ids else int(unnamed[1]) + 1}"
        rows.append([label, money(row["balance"]), percent(row["share"]), percent(row["cumulative_share"])])
    yield Table(["Largest borrowers", "Balance", "Share", "Running total"], rows)
