"""The Parquet file that holds a pool too large or too rich for TOML. Its columns are part of format 1.

A loan's curve is its `curve`, with the hazard multiplied by `hazard_scale`. `curve`, `recovery_model` and `floating`
hold, as JSON, the tables that the deal file would. Extra columns are `extra_0` and so on, named in the metadata.
`borrowers` and `balloon_default` are there only if some loan uses them.
"""

import io
import json
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from structra.deals.columns import Coded, object_array
from structra.deals.frames import table_from_frame
from structra.deals.loan import AMORTIZATIONS
from structra.deals.pool import MAX_LOANS
from structra.deals.table import RARE_TERMS, LoanTable
from structra.errors import StructraError, show
from structra.io.deal_file.converter import Reader
from structra.io.deal_file.mistakes import Mistake
from structra.io.deal_file.own_fields import date_as_table
from structra.io.deal_file.speller import Speller
from structra.io.tape.limits import MAX_CELLS
from structra.market.curves import CreditCurve
from structra.market.rates import Floating
from structra.market.recovery import Recovery

_NUMBERS = ("balance", "maturity", "hazard_scale", "recovery", "coupon", "interest_only", "amortization_term", "age")
_TERMS = {
    "curve": ("base_curve", CreditCurve),
    "recovery_model": ("recovery_model", Recovery),
    "floating": ("floating", Floating),
}
_EXTRA_NAMES = b"structra.extra_columns"


def encode(loans: LoanTable, speller: Speller) -> bytes:
    columns: dict[str, Any] = {name: pa.array(getattr(loans, name)) for name in _NUMBERS}
    columns |= {name: pa.array(values) for name, values in loans.rare_terms().items()}
    columns["amortization"] = pa.array(AMORTIZATIONS).take(loans.amortization)
    for name, (field, kind) in _TERMS.items():
        coded = getattr(loans, field)
        texts = [json.dumps(speller.spell(term, kind), default=date_as_table) for term in coded.values]
        columns[name] = _text(coded, texts)
    for name in ("obligor", "sector", "rating"):
        coded = getattr(loans, name)
        columns[name] = _text(coded, list(map(str, coded.values)))
    is_number = np.array([*(not isinstance(label, str) for label in loans.obligor.values), False])
    columns["obligor_is_number"] = pa.array(is_number[loans.obligor.codes])
    names = loans.extra.columns.tolist()
    extra = loans.extra.set_axis([f"extra_{position}" for position in range(len(names))], axis="columns")
    for name, stored in zip(names, extra.columns, strict=True):
        columns[stored] = _extra_column(name, extra[stored])
    metadata = pa.Schema.from_pandas(extra, preserve_index=False).metadata | {_EXTRA_NAMES: json.dumps(names)}
    file = io.BytesIO()
    pq.write_table(pa.table(columns, metadata=metadata), file)
    return file.getvalue()


def count_loans(path: Path) -> int:
    """From the footer alone."""
    try:
        if not path.is_file():
            raise FileNotFoundError("there is no such file")
        footer = pq.read_metadata(path)
        if _EXTRA_NAMES not in (footer.metadata or {}):
            raise ValueError("write_deal_file did not write it; a file of your own belongs under [tapes]")
    except (OSError, ValueError, pa.ArrowException) as error:
        raise _unreadable(path, error) from None
    if footer.num_rows > MAX_LOANS or footer.num_rows * footer.num_columns > 4 * MAX_CELLS:
        raise StructraError(f"{show(path.name)} holds more than the limit of {MAX_LOANS:,} loans, or too many columns.")
    return int(footer.num_rows)


def decode(path: Path, reader: Reader) -> LoanTable:
    count_loans(path)
    try:
        table = pq.read_table(path)
        frame = (
            table.select([*_NUMBERS, "amortization", *(name for name in RARE_TERMS if name in table.column_names)])
            .replace_schema_metadata()
            .to_pandas()
        )
        loans = table_from_frame(f'Loan file "{path.name}"', frame.rename(columns={"hazard_scale": "hazard"}), {})
        fields: dict[str, Any] = {name: Coded.of_labels(table[name].to_pandas()) for name in ("sector", "rating")}
        for name, (field, kind) in _TERMS.items():
            texts = Coded.of_labels(table[name].to_pandas())
            terms = [reader.read(json.loads(text), kind) for text in texts.values]
            fields[field] = Coded(texts.codes, object_array(terms))
        if not fields["base_curve"].given.all():
            raise ValueError("a loan has no curve")
        obligors, is_number = table["obligor"].to_pandas().astype(object), table["obligor_is_number"].to_numpy()
        obligors[is_number] = object_array([int(label) for label in obligors[is_number]])
        names = json.loads(table.schema.metadata[_EXTRA_NAMES])
        if names:
            fields["extra"] = _extra_frame(table, len(names)).set_axis(names, axis="columns")
        return attrs.evolve(loans, obligor=Coded.of_labels(obligors), **fields)
    except Mistake as mistake:
        raise StructraError(f"in {show(path.name)}, {mistake}") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError, pa.ArrowException) as error:
        raise _unreadable(path, error) from None


def _text(coded: Coded, texts: list[str]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(pa.array(coded.codes, pa.int32(), mask=~coded.given), pa.array(texts, "str"))


def _extra_column(name: Any, column: pd.Series) -> pa.Array:
    try:
        if type(name) not in (str, int):
            raise TypeError("its name is neither text nor a whole number")
        array = pa.Array.from_pandas(column)
        if pa.types.is_nested(array.type):
            raise TypeError("its cells hold collections")
        return array
    except (TypeError, OverflowError, pa.ArrowException) as error:
        raise StructraError(
            f"the pool's extra column {show(name)} cannot be saved: {error}. Convert it to text, or drop it."
        ) from None


def _extra_frame(table: pa.Table, count: int) -> pd.DataFrame:
    extra = table.select([f"extra_{position}" for position in range(count)]).to_pandas()
    for column in table.schema.pandas_metadata["columns"]:
        # Parquet has no unit of seconds, and gives such times back in milliseconds.
        if column["numpy_type"].startswith("datetime64[s"):
            extra[column["name"]] = extra[column["name"]].dt.as_unit("s")
    return extra


def _unreadable(path: Path, error: Exception) -> StructraError:
    reason = str(error).partition("\n")[0].rstrip(".")
    return StructraError(f"{show(path.name)} cannot be read: {reason}. Keep it unchanged, beside the deal file.")
