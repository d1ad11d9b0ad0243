"""The files that a deal file names, and the parts of them that a deal takes."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.deals.pool import POOL_TERMS, Assets, Pool
from structra.deals.table import LoanTable
from structra.errors import StructraError, StructraWarning, show, suggest, warn
from structra.io.deal_file.converter import BUILT_IN_SCALES, Reader
from structra.io.deal_file.mistakes import Mistake, at, key_place
from structra.io.rating_files import read_rating_scale, read_transition_matrix
from structra.io.tape.read import read_tape
from structra.io.tape.reading import as_toml
from structra.market.ratings import RatingScale


@final
@attrs.define
class Sources:
    """Reads each file once. `paths` lists those that have been named."""

    folder: Path
    reader: Reader
    tapes: Mapping[str, dict[str, Any]]
    paths: list[Path] = attrs.field(factory=list)
    _read: dict[Any, LoanTable] = attrs.field(factory=dict)

    def locate(self, path: str) -> Path:
        """A path is relative to the deal file, and may have Windows' separators."""
        self.paths.append(self.folder / path.replace("\\", "/"))
        return self.paths[-1]

    def loan_file(self, path: Path) -> LoanTable:
        from structra.io.deal_file.loan_file import decode

        if path not in self._read:
            self._read[path] = decode(path, self.reader)
        return self._read[path]

    def arguments(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """A tape's table as the arguments of `read_tape`."""
        options = dict(table)
        for term, values in options.pop("lookup", {}).items():
            if term in options:
                raise StructraError(f"{term} is given both for all loans and under lookup. Keep one.")
            options[term] = values
        if isinstance(layout := options.get("layout"), str) and layout.lower().endswith(".toml"):
            options["layout"] = self.locate(layout)
        return options

    def rating_scale(self, name: str, table: Mapping[str, Any]) -> RatingScale:
        options = dict(table)
        with at(key_place(name)):
            if name in BUILT_IN_SCALES:
                raise Mistake("that is the name of a built-in scale. Choose another.")
            if "path" in options:
                return read_rating_scale(self.locate(options.pop("path")), **options)
            matrix = read_transition_matrix(self.locate(options.pop("transitions")), sheet=options.pop("sheet", None))
            return RatingScale.from_transitions(matrix, **options)

    def tape(self, name: str, prepayment: Any = None) -> LoanTable:
        """`read_tape` is told of the prepayment, as it then insists on the loans' ages.

        The pool's other terms are each deal's, so it gets their defaults, and does not ask for them.
        """
        key = name, prepayment is None
        if key not in self._read:
            with at(f".tapes{key_place(name)}"):
                options = self.arguments(self.tapes[name])
                options |= {term: attrs.fields_dict(Pool)[term].default for term in POOL_TERMS}
                options["prepayment"] = prepayment
                self._read[key] = _read_tape(self.locate(options.pop("path")), options)
        return self._read[key]


def _read_tape(path: Path, options: dict[str, Any]) -> LoanTable:
    """`read_tape`'s messages spell their remedies in Python, which a deal file would refuse."""
    try:
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always", StructraWarning)
            return read_tape(path, **options).loans
    except StructraError as error:
        raise StructraError(as_toml(str(error))) from None
    finally:
        for each in told:
            if each.category is StructraWarning:
                warn(as_toml(str(each.message)))
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def select(loans: LoanTable, where: Mapping[str, list[Any]]) -> LoanTable:
    """The loans that have, in every column of `where`, one of its values."""
    wanted = np.ones(len(loans), dtype=bool)
    for name, values in where.items():
        with at(key_place(name)):
            column = _column(loans, name)
            present = column.dropna().unique().tolist()
            for value in values:
                if isinstance(value, dict | list) or value not in present:
                    raise Mistake(f"no loan has the value {show(value)}. {_other_values(value, present)}")
            wanted &= column.isin(values).to_numpy()
    if not wanted.any():
        raise Mistake("no loan meets all of it. Widen it.")
    return loans if wanted.all() else loans.take(np.flatnonzero(wanted))


def count_values(loans: LoanTable, by: str) -> int:
    return int(_column(loans, by).nunique())


def split(loans: LoanTable, by: str) -> dict[str, LoanTable]:
    """By each value in the column, as text."""
    parts = Pool(Assets(loans)).split(by)
    return {
        str(int(value) if isinstance(value, float) and value.is_integer() else value): pool.loans
        for value, pool in parts.items()
    }


def _column(loans: LoanTable, name: str) -> pd.Series:
    frame = loans.extra if name in loans.extra else loans.to_frame()
    if name not in frame:
        raise Mistake(f"the tape has no column {show(name)}. {suggest(name, frame.columns)}")
    return frame[name]


def _other_values(value: Any, present: list[Any]) -> str:
    if present and isinstance(present[0], str) != isinstance(value, str):
        return (
            f"The column holds {'text: put' if isinstance(present[0], str) else 'no text: drop the'} quotes round it."
        )
    return suggest(value, present[:1000])
