"""Results as CSV, JSON and workbooks, in which a user's text is never a formula."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from structra.deals.deal import Deal
from structra.deals.graph import node_balances
from structra.errors import StructraError, printable

MAX_SHEET_ROWS = 1_048_575

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def flows_table(flows: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Every node's flows in one table, with a row for each node and period."""
    tables = {node: table.reset_index() for node, table in flows.items()}
    return pd.concat(tables, names=["node"]).reset_index("node").reset_index(drop=True)


def by_speed(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Deals' decrement balances or lives in one table, with a column for each speed."""
    nodes = {
        f"{deal}/{tranche}": table[tranche].rename(columns=str).rename_axis(table.index.name or "life")
        for deal, table in tables.items()
        for tranche in table.columns.unique("tranche")
    }
    return flows_table(nodes)


def settings_table(settings: Mapping[str, Any]) -> pd.DataFrame:
    """As text, because a spreadsheet would round a seed to 15 digits. A mapping has a row for each entry."""
    rows = []
    for name, value in settings.items():
        entries = value.items() if isinstance(value, Mapping) else [(None, value)]
        rows += [(name if key is None else f"{name}: {key}", str(entry)) for key, entry in entries]
    return pd.DataFrame(rows, columns=["setting", "value"])


def check_flows_fit_a_sheet(deals: Sequence[Deal], track: Sequence[str] | None) -> None:
    """Refuse, before the run, a `flows_table` with more rows than a workbook holds."""
    tracked = set(track or node_balances(deals))
    rows = sum((len(deal.dates) - 1) * len(node_balances([deal]).keys() & tracked) for deal in deals)
    if rows > MAX_SHEET_ROWS:
        raise StructraError(
            f"The cash flows take {rows:,} rows, and a workbook's sheet holds {MAX_SHEET_ROWS:,}. Track fewer nodes."
        )


def as_csv(table: pd.DataFrame) -> bytes:
    """UTF-8, marked as such for spreadsheets. Text that one would run as a formula gets a leading apostrophe."""

    def defuse(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        return "'" * cell.lstrip().startswith(_FORMULA_STARTS) + printable(cell)

    # With all text in quotes, a spreadsheet that splits at ";" cannot make a cell of the rest of a name.
    text = (
        table.map(defuse).rename(columns=defuse).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    )
    return text.encode("utf-8-sig")


def as_json(settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> bytes:
    """The settings, and each table as a list of rows. NaN becomes null; dates and infinities become text."""

    def plain(cell: Any) -> Any:
        if pd.isna(cell):
            return None
        if isinstance(cell, pd.Timestamp):
            return cell.date().isoformat()
        return json.dumps(cell) if isinstance(cell, float) and math.isinf(cell) else cell

    rows = {
        name: [{column: plain(cell) for column, cell in row.items()} for row in table.to_dict("records")]
        for name, table in tables.items()
    }
    return (json.dumps({**settings, **rows}, indent=2, allow_nan=False) + "\n").encode()


def as_workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    import xlsxwriter

    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        bold, date = book.add_format({"bold": True}), book.add_format({"num_format": "yyyy-mm-dd"})
        for name, table in sheets.items():
            if len(table) > MAX_SHEET_ROWS:
                raise StructraError(
                    f'The table "{name}" has {len(table):,} rows, and a workbook\'s sheet holds {MAX_SHEET_ROWS:,}. '
                    "Write a .csv instead."
                )
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 1)
            sheet.set_column(0, len(table.columns) - 1, 22)
            for row, cells in enumerate([table.columns, *table.itertuples(index=False)]):
                for column, cell in enumerate(cells):
                    if isinstance(cell, str):
                        sheet.write_string(row, column, _not_markup(cell), None if row else bold)
                    elif isinstance(cell, pd.Timestamp):
                        sheet.write_datetime(row, column, cell.to_pydatetime(), date)
                    elif isinstance(cell, bool | np.bool_):
                        sheet.write_boolean(row, column, bool(cell))
                    elif isinstance(cell, float) and math.isinf(cell):
                        sheet.write_string(row, column, str(cell))
                    elif not pd.isna(cell):
                        sheet.write_number(row, column, cell)
    return file.getvalue()


def _not_markup(text: str) -> str:
    """Some versions of XlsxWriter copy text of the form `<r>...</r>` into the file as XML, unless a space follows."""
    return printable(text) + " " * (text.startswith("<r>") and text.endswith("</r>"))
