"""From a graph to a file's tables. Nothing is written until all of it is known to be writable."""

import hashlib
import os
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order
from structra.deals.loan import Loan
from structra.deals.pool import MAX_LOANS
from structra.deals.table import LoanTable
from structra.errors import StructraError, show
from structra.io.deal_file import syntax
from structra.io.deal_file.document import DealFile, tables_of
from structra.io.deal_file.layout import (
    DEAL_TERMS,
    FORMS,
    LOAN_KEYS,
    MAX_DEALS,
    MAX_HOLDINGS,
    POOL_KEYS,
    DealTable,
    FileTable,
    GroupTable,
    RunTable,
)
from structra.io.deal_file.own_fields import is_same
from structra.io.deal_file.own_types import OwnTypes, Types
from structra.io.deal_file.speller import Speller
from structra.io.deal_file.verb_tables import VERBS
from structra.output import check_output_path, write_atomically
from structra.validators import Instance

_OWNER = "write_deal_file"
_MAX_LINES_A_POOL = 200
_MAX_LINES = 20_000


def write_deal_file(deal_file: DealFile, path: str | os.PathLike[str], *, types: Types = ()) -> None:
    """Write a file that reads back equal to `deal_file`. What would not is refused, and nothing is written.

    A pool with extra columns, or with many unlike loans, goes to a Parquet file beside it.

    Args:
        deal_file: The deals and their settings.
        path: It is replaced in one step.
        types: Your own attrs classes, or modules that hold them. Each object is saved as its class's name and its
            fields, never as code, so `read_deal_file` needs the same `types`.
    """
    Instance(DealFile, "a DealFile(deals, model)").check(_OWNER, "deal_file", deal_file)
    for target, content in file_contents(deal_file, check_output_path(_OWNER, path), types).items():
        write_atomically(_OWNER, target, content)


def file_contents(deal_file: DealFile, target: Path, types: Types) -> dict[Path, bytes]:
    """What to write where: any loan files, and then the deal file that names them."""
    speller = Speller(OwnTypes.of(_OWNER, types))
    loan_files: dict[str, bytes] = {}
    try:
        data = _tables(speller, deal_file, target.stem[:100], loan_files)
        syntax.check_nesting(data)
        content = syntax.render(data).encode()
        syntax.check_length(len(content))
    except (StructraError, UnicodeError) as error:
        raise StructraError(f"{_OWNER}, for {show(target.name)}: {error}") from None
    return {target.with_name(name): loans for name, loans in loan_files.items()} | {target: content}


def _changed(term: Any, keys: Any) -> dict[str, Any]:
    """The attributes among `keys` that are not at their defaults."""
    fields = attrs.fields_dict(type(term))
    return {key: getattr(term, key) for key in keys if key in fields and getattr(term, key) != fields[key].default}


def _keys(table: Any) -> dict[str, Any]:
    return FORMS[table][0].keys


def _tables(speller: Speller, file: DealFile, stem: str, loan_files: dict[str, bytes]) -> dict[str, Any]:
    deals = deals_in_order(file.deals)
    counts = (
        ("deals", len(deals), MAX_DEALS),
        ("loans", sum(len(deal.pool.loans) for deal in deals), MAX_LOANS),
        ("holdings", sum(len(deal.pool.holdings) for deal in deals), MAX_HOLDINGS),
    )
    for what, count, limit in counts:
        if count > limit:
            raise StructraError(f"a deal file holds up to {limit:,} {what}, not {count:,}. Keep these in a script.")
    data = speller.spell_keys(_changed(file, ("model", "measure")), _keys(FileTable))
    run = {"scenarios": file.scenarios} | _changed(file, _keys(RunTable)) | {"deals": [d.name for d in file.deals]}
    data["run"], data["deals"], lines = speller.spell_keys(run, _keys(RunTable)), [], 0

    def listed(loans: LoanTable) -> dict[str, Any]:
        nonlocal lines
        table = _loans(speller, loans, min(_MAX_LINES_A_POOL, _MAX_LINES - lines), stem, loan_files)
        lines += len(table.get("loans", ()))
        return table

    for deal in deals:
        try:
            groups = [
                speller.spell_keys(_changed(group, ("name", *POOL_KEYS)), _keys(GroupTable)) | listed(group.loans)
                for group in deal.pool.assets.groups
            ]
            data["deals"].append(_deal(speller, deal, {"groups": groups} if groups else listed(deal.pool.loans)))
        except StructraError as error:
            raise StructraError(f'in deal "{deal.name}", {error}') from None
    return data | {verb: _verb_table(speller, verb, settings) for verb, settings in tables_of(file).items()}


def _verb_table(speller: Speller, verb: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Unlike terms, settings have not been checked by anything, so each is read back."""
    table = {}
    for key, value in settings.items():
        kind = _keys(VERBS[verb])[key]
        try:
            table[key] = speller.spell(value, kind)
            back = speller.reader.read(table[key], kind)
        except StructraError as error:
            raise StructraError(f"in {verb}_settings, {key} is {show(value)}: {error}") from None
        except (TypeError, ValueError, AttributeError):
            back = None
        if not is_same(back, value):
            raise StructraError(f"in {verb}_settings, {key} is {show(value)}, which that key cannot hold. Correct it.")
    return table


def _deal(speller: Speller, deal: Deal, loans: dict[str, Any]) -> dict[str, Any]:
    terms = _changed(deal, ("name", *DEAL_TERMS)) | _changed(deal.pool, POOL_KEYS)
    terms |= {"pool_name": deal.pool.name} if deal.pool.name else {}
    holdings = [
        {"deal": held.deal.name, "tranche": held.tranche}
        | ({} if held.fraction == 1 else {"fraction": float(held.fraction)})
        for held in deal.pool.holdings
    ]
    return speller.spell_keys(terms, _keys(DealTable)) | loans | ({"holdings": holdings} if holdings else {})


def _loans(
    speller: Speller, loans: LoanTable, max_lines: int, stem: str, loan_files: dict[str, bytes]
) -> dict[str, Any]:
    """A line for each run of equal loans, if they are few; otherwise a loan file."""
    if not len(loans):
        return {}
    starts = np.flatnonzero(np.diff(loans.distinct()[0], prepend=-1))
    if len(starts) <= max_lines and loans.extra.columns.empty:
        counts = np.diff(starts, append=len(loans)).tolist()
        return {"loans": [_loan(speller, loans[row], count) for row, count in zip(starts, counts, strict=True)]}
    from structra.io.deal_file.loan_file import encode

    content = encode(loans, speller)
    # Named by its content, it never replaces the loans of the deal file that is being replaced, or of a copy of it.
    name = f"{stem}.{hashlib.sha256(content).hexdigest()[:12]}.parquet"
    loan_files[name] = content
    return {"loan_file": name}


def _loan(speller: Speller, loan: Loan, count: int) -> dict[str, Any]:
    table = {"count": count} if count > 1 else {}
    for key, value in _changed(loan, LOAN_KEYS).items():
        spelled = speller.spell(value, LOAN_KEYS[key])
        is_flat_curve = key == "curve" and spelled.keys() <= {"annual_default_rate", "hazard"}
        table |= spelled if is_flat_curve else {key: spelled}
    return table
