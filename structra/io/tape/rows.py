"""Tell loans from the other rows of a tape: blanks, repeated headers, notes and totals."""

import re

import numpy as np
import pyarrow.compute as pc

from structra.errors.exceptions import show
from structra.errors.validators import FloatArray
from structra.io.tape.grid import Column, Grid, Mask, count_of, matches, to_numpy
from structra.io.tape.names import name_key
from structra.io.tape.options import Options
from structra.io.tape.problems import Problems

_SUM = "(?:sub[- ]?)?totals?|sum|summe|gesamt(?:summe)?|totale|totaal|totales|итого|合計|総計|小計|合计|总计|합계"
_STATISTIC = (
    r"average|avg|mean|median|min|max|minimum|maximum|count|number of (?:loans|records|rows)|(?:loan|row) count"
)
_BESIDE = r"grand|pool|portfolio|overall|weighted|wtd|wa|loans?|records?|rows?|balance|all|of|and|general|général"
_SUMMARY_WORD = rf"(?:^|[^\pL])(?:{_SUM}|{_STATISTIC})(?:$|[^\pL])"
# Nothing but words of summary, unlike a borrower called "Total Wine".
_SUMMARY_LABEL = re.compile(rf"(?:\b(?:{_SUM}|{_STATISTIC}|{_BESIDE})\b|[\W\d])+", re.I)
_LABEL_COLUMNS = 3
# A total of this many loans or more is no coincidence.
_MANY = 5


def loan_rows(
    grid: Grid, numeric: list[Column], balances: FloatArray | None, problems: Problems, options: Options
) -> Mask:
    """The rows that are loans. `numeric` are the columns of terms that are numbers or dates."""
    filled = np.array([column.filled for column in grid.columns])
    counts = filled.sum(axis=0, dtype=np.int32)
    loans = ((counts > 0) | (grid.surplus > 0)) & ~_repeated_headers(grid, numeric)
    if not loans.any():
        return loans
    has_number = np.zeros(len(grid), dtype=bool) if numeric else loans.copy()
    for column in numeric:
        rest = np.flatnonzero(~has_number)
        has_number[rest] = matches(column.text.take(rest), r"^\PL*\pL{0,3}\PL*\pN")
    usual = np.quantile(counts[loans & has_number if has_number.any() else loans], 0.75, method="higher")
    sparse = loans & (counts < usual)
    loans &= ~_notes(grid, loans, counts, usual, has_number, options)
    loans &= ~_summaries(grid, loans, sparse, filled, balances, problems, options)

    long, short = loans & (grid.surplus > 0), loans & (grid.surplus < 0)
    problems.add(grid, long, "has more fields than there are columns; quote any value that holds the separator")
    if short.any():
        options.warn(
            f"fields are lacking in {count_of(short.sum(), 'row')}, the first on {grid.place(np.argmax(short))}. They "
            "were read as blanks at the end of the row; check that no value has slipped into another column."
        )
    return loans & ~long


def _repeated_headers(grid: Grid, numeric: list[Column]) -> Mask:
    if not numeric or not numeric[0].caption:
        return np.zeros(len(grid), dtype=bool)
    repeated = to_numpy(pc.equal(numeric[0].text, numeric[0].name))
    for row in np.flatnonzero(repeated)[:1000]:
        repeated[row] = all(name_key(column.name).startswith(name_key(column[row])) for column in numeric)
    return repeated


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "9", cell)


def _notes(grid: Grid, loans: Mask, counts: np.ndarray, usual: int, has_number: Mask, options: Options) -> Mask:
    """Titles, section headings and footers. A row that starts like a loan's identifier is a loan that lacks values."""
    solid = np.flatnonzero(loans & has_number & (2 * counts > usual))
    if not solid.size:
        return np.zeros(len(grid), dtype=bool)
    outside = np.ones(len(grid), dtype=bool)
    outside[solid[0] : solid[-1] + 1] = False
    thin = (counts < usual) & ((2 * counts <= usual) | (counts == 1) | (grid.surplus < 0))
    notes = loans & thin & (~has_number | (outside & (counts == 2)))
    lead = next(column for column in grid.columns if column[solid[0]])
    identifiers = {shape for row in solid[:200] if "9" in (shape := _shape(lead[row]))}
    told = []
    for row in np.flatnonzero(notes):
        cells = grid.cells(row) if len(told) < 1000 else [lead[row]]
        # Beside a number, only a label such as "Loans:" makes a note; a name may be a borrower's.
        labelled = bool(cells and lead[row] and (identifiers or cells[0].endswith(":")))
        if _shape(lead[row]) in identifiers or (has_number[row] and not labelled):
            notes[row] = False
        elif not outside[row] or (has_number[row] and not _SUMMARY_LABEL.fullmatch(cells[0])):
            told.append(row)
        elif has_number[row]:
            notes[row] = False  # A total, to be checked against the loans.
        elif not identifiers and counts[row] > 1 and grid.surplus[row] == 0:
            told.append(row)
    if told:
        options.warn(
            f"skipped {count_of(len(told), 'row')} of text among the loans, the first on {grid.place(told[0])}: "
            f"{show(', '.join(grid.cells(told[0])))}."
        )
    return notes


def _labelled(grid: Grid, loans: Mask, sparse: Mask) -> dict[int, str]:
    """The rows that hold a word like "Total", with that cell. Full rows in mid-file are searched only at the left."""
    likely = sparse.copy()
    rows = np.flatnonzero(loans)
    likely[rows[:10]] = likely[rows[-1000:]] = True
    some = np.flatnonzero(likely & loans)
    labels: dict[int, str] = {}
    for column in grid.columns:
        if column.position < _LABEL_COLUMNS:
            found = np.flatnonzero(matches(column.text, _SUMMARY_WORD) & loans)
        else:
            found = some[matches(column.text.take(some), _SUMMARY_WORD)]
        # In many rows, and full ones, it is a value: a property in "Average" condition.
        if np.count_nonzero(~sparse[found]) <= max(2, 0.02 * len(rows)) or column.position == 0:
            labels = dict(zip(found.tolist(), column.text.take(found).to_pylist(), strict=True)) | labels
    return labels


def _summaries(
    grid: Grid,
    loans: Mask,
    sparse: Mask,
    filled: Mask,
    balances: FloatArray | None,
    problems: Problems,
    options: Options,
) -> Mask:
    """Totals and averages, known by their label, their gaps and their arithmetic. Where these disagree, it is asked."""
    labels = _labelled(grid, loans, sparse)
    plain = {row for row, label in labels.items() if _SUMMARY_LABEL.fullmatch(label) and grid.cells(row)[0] == label}
    summary, doubtful = np.zeros(len(grid), dtype=bool), np.zeros(len(grid), dtype=bool)
    if balances is None:
        for row in labels:
            summary[row] = row in plain and (sparse[row] or labels[row].lower() != "total")
            doubtful[row] = row in plain and not summary[row] and row == np.flatnonzero(loans)[-1]
    else:
        ledger = _Ledger(np.where(loans, np.nan_to_num(balances), 0.0), loans, filled)
        for row in plain:
            if sparse[row]:
                ledger.remove(row)
        for row in ledger.suspects(sparse, labels):
            label, (count, gap) = labels.get(row), ledger.adds_up(row)
            if row in plain:
                summary[row] = sparse[row] or count > 0 or not re.search(_SUM, labels[row], re.I)
                doubtful[row] = not summary[row]
            elif label is not None:
                summary[row] = (count > 0 and gap) or (count > 1 and (sparse[row] or row == ledger.last))
                doubtful[row] = not summary[row] and (count > 1 or ledger.lacks_identifier(row))
            else:
                summary[row] = count > 1 and gap
                doubtful[row] = not summary[row] and count >= _MANY and row == ledger.last
            if summary[row]:
                ledger.close(row)
        _tell(grid, summary, labels, ledger, options)
    reason = "may be a total or a loan; delete it if it is a total"
    problems.add(grid, doubtful, reason)
    return summary | doubtful


class _Ledger:
    """Running sums of the balances, from which totals are taken out as they are found, top down."""

    def __init__(self, amounts: FloatArray, loans: Mask, filled: Mask) -> None:
        self.stated, self.amounts, self.loans, self.filled = amounts, amounts.copy(), loans.copy(), filled
        rows = np.flatnonzero(loans)
        self.first, self.last = (rows[0], rows[-1]) if rows.size else (-1, -1)
        self.starts = [0]

    def remove(self, row: int) -> None:
        self.amounts[row], self.loans[row] = 0.0, False

    def close(self, row: int) -> None:
        self.remove(row)
        self.starts.append(row + 1)

    def suspects(self, sparse: Mask, labels: dict[int, str]) -> list[int]:
        """Rows with a label, the ends, and rows with a gap in a column that nearly all rows fill."""
        steady = self.filled[self.filled[:, self.loans].mean(axis=1) > 0.6] if self.loans.any() else self.filled
        gapped = np.flatnonzero(sparse & ~steady.all(axis=0) & (self.stated > np.roll(self.stated, 1)))
        return sorted({*labels, *gapped[-200:].tolist(), self.first, self.last} - {-1})

    def lacks_identifier(self, row: int) -> bool:
        return bool(np.count_nonzero(~self.filled[:, row] & (self.filled[:, self.loans].mean(axis=1) > 0.6)) > 1)

    def adds_up(self, row: int) -> tuple[int, bool]:
        """How many loans this row is the sum of, if any, and whether it has a gap where they all have a value."""
        for span in (slice(self.starts[-1], row), slice(0, row), slice(row + 1, None if row == self.first else 0)):
            count = np.count_nonzero(self.loans[span])
            if count and self.stated[row] > 0 and self.is_near(row, self.amounts[span].sum(), count):
                return count, any(column[span][self.loans[span]].all() for column in self.filled[~self.filled[:, row]])
        return 0, False

    def is_near(self, row: int, total: float, count: int) -> bool:
        """Equal but for rounding, to cents or to whole units, of the total and of its parts."""
        step = 1.0 if self.stated[row] % 1 == 0 else 0.01
        return bool(abs(self.stated[row] - total) <= min(step * count**0.5, 1e-4 * total) + 1e-12 * total)


def _tell(grid: Grid, summary: Mask, labels: dict[int, str], ledger: _Ledger, options: Options) -> None:
    rows = np.flatnonzero(summary).tolist()
    if unlabelled := [row for row in rows if row not in labels]:
        options.warn(
            f"left out {count_of(len(unlabelled), 'row')} whose balance is the sum of other rows, as totals; the first "
            f"is on {grid.place(unlabelled[0])}."
        )
    totals = [row for row in rows if re.search(_SUM, labels.get(row, ""), re.I) and ledger.stated[row]]
    total, count = ledger.amounts.sum(), np.count_nonzero(ledger.loans)
    stated = [ledger.stated[row] for row in totals]
    if totals and not any(ledger.is_near(row, total, count) for row in totals) and not np.isclose(sum(stated), total):
        options.warn(
            f"the total on {grid.place(totals[-1])} is {stated[-1]:,.2f}, but the rows add up to {total:,.2f}. "
            "Check that the file is whole."
        )
