"""A tape's layout as data: what its publisher calls each column, and what its codes mean."""

import functools
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, final

import attrs
import numpy as np

from structra.errors import StructraError, show, suggest
from structra.io.tape.grid import Column, Grid
from structra.io.tape.names import name_key
from structra.io.tape.terms import TAPE_TERMS, check_units
from structra.validators import NAME, NON_NEGATIVE, Instance, OneOf, Whole

_OWNER = "TapeLayout"
_MAX_BYTES = 1_000_000
_TABLE = Instance(Mapping, "a table")
_CODE = Instance((str, int, float), "text or a number")
_CONSTANTS = ("amortization", "age", "coupon", "maturity", "recovery", "sector")


def _listed(values: Any) -> tuple[Any, ...]:
    return tuple(values) if isinstance(values, list | tuple) else (values,)


def _lists(table: Any) -> dict[str, tuple[Any, ...]]:
    return {key: _listed(values) for key, values in _TABLE.check(_OWNER, "a field", table).items()}


def _table(table: Any) -> dict[str, Any]:
    return dict(_TABLE.check(_OWNER, "a field", table))


def _meanings(table: Any) -> dict[str, Any]:
    return {key: listed[0] if len(listed) == 1 else listed for key, listed in _lists(table).items()}


@final
@attrs.frozen(repr=False, unsafe_hash=False)
class TapeLayout:
    """What `read_tape` needs to know of one publisher's files. `print` it for TOML that `layout=` reads back.

    Change one with `attrs.evolve`, or save and edit that TOML. Arguments of `read_tape` take the place of its entries.
    Elsewhere than in `columns`, a column is named by its own name, or by a term of `columns`; `"A | B"` is either.

    Attributes:
        name: For messages.
        source: Where the layout is published.
        known_by: A file with a header has this layout if it has all these columns.
        order: For files without a header, the columns' names.
        widths: The least and the most columns that such a file has.
        notes: What the layout assumes, for `explain_tape` to say.
        columns: `{term: names}`: the names or field codes that its column may have, the best first. Where that one has
            no value for a loan, the next stands in, with a warning. A coupon of 0 beside a second column is kept, and
            reported.
        units: `{term: unit}`. They count as a header's would, so a file that contradicts one is questioned.
        terms: Loan terms that the file lacks, or `{code: value}` for the column of that term.
        missing: `{column: codes}` that mean no value, with `"*"` for every column. `"ND4-*"` matches any ending.
        paid_off: `{column: codes}` of loans that have left the pool.
        defaulted: `{column: codes}` of loans in default.
        late: `{column: number}` from which a loan is reported as behind with its payments.
        ignored: `{column: what it tells of}`, for terms that are not read. Loans that have one are reported. Where only
            some codes tell of it, `{column: [what they tell of, code, ...]}`.
        withheld: Why the publisher gives some live loans no balance. They are left out, with a warning that says so.
    """

    name: str = attrs.field(validator=NAME)
    source: str = attrs.field(default="", kw_only=True, validator=Instance(str, "text"))
    known_by: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=_listed)
    order: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=_listed)
    widths: tuple[int, ...] = attrs.field(default=(), kw_only=True, converter=_listed)
    notes: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=_listed)
    columns: dict[str, tuple[str, ...]] = attrs.field(factory=dict, kw_only=True, converter=_lists)
    units: dict[str, str] = attrs.field(factory=dict, kw_only=True, converter=_table)
    terms: dict[str, Any] = attrs.field(factory=dict, kw_only=True, converter=_table)
    missing: dict[str, tuple[Any, ...]] = attrs.field(factory=dict, kw_only=True, converter=_lists)
    paid_off: dict[str, tuple[Any, ...]] = attrs.field(factory=dict, kw_only=True, converter=_lists)
    defaulted: dict[str, tuple[Any, ...]] = attrs.field(factory=dict, kw_only=True, converter=_lists)
    late: dict[str, float] = attrs.field(factory=dict, kw_only=True, converter=_table)
    ignored: dict[str, Any] = attrs.field(factory=dict, kw_only=True, converter=_meanings)
    withheld: str = attrs.field(default="", kw_only=True, validator=Instance(str, "text"))

    def __attrs_post_init__(self) -> None:
        owner = f'{_OWNER} "{self.name}"'
        for term in self.columns:
            OneOf([term for term in TAPE_TERMS if term not in ("spreads", "curve")]).check(
                owner, "a key of columns", term
            )
        for term in self.terms:
            OneOf(_CONSTANTS).check(owner, "a key of terms", term)
        check_units(owner, self.units)
        tables = (self.missing, self.paid_off, self.defaulted)
        for name, entry in self.ignored.items():
            meaning, *codes = _listed(entry) or [entry]
            NAME.check(owner, f"ignored for {show(NAME.check(owner, 'a name', name))}", meaning)
            for code in codes:
                _CODE.check(owner, "a code", code)
        names = [*self.known_by, *self.order, *self.notes, *self.late, *(key for table in tables for key in table)]
        for name in (*names, *(name for aliases in self.columns.values() for name in aliases)):
            NAME.check(owner, "a name", name)
        for code in (code for table in tables for codes in table.values() for code in codes):
            _CODE.check(owner, "a code", code)
        for name, least in self.late.items():
            NON_NEGATIVE.check(owner, f"late for {show(name)}", least)
        for width in self.widths:
            Whole(1).check(owner, "a width", width)

    @staticmethod
    def names() -> list[str]:
        """The built-in layouts."""
        return list(_built_in())

    @staticmethod
    def load(name: str | os.PathLike[str]) -> "TapeLayout":
        """A built-in layout by its name, or a layout from its TOML file."""
        if isinstance(name, str) and name in _built_in():
            return attrs.evolve(_built_in()[name])
        if not isinstance(name, str | os.PathLike) or Path(name).suffix.lower() != ".toml":
            raise StructraError(
                f"{_OWNER}: {show(name)} is no built-in layout, and no .toml file. {suggest(name, _built_in())}"
            )
        try:
            with Path(name).expanduser().open("rb") as file:
                data = file.read(_MAX_BYTES + 1)
            if len(data) > _MAX_BYTES:
                raise ValueError(f"it has more than {_MAX_BYTES:,} bytes")
            table = tomllib.loads(data.decode("utf-8-sig"))
        except (OSError, ValueError, RecursionError) as error:
            reason = getattr(error, "strerror", None) or error
            raise StructraError(f'{_OWNER}: "{Path(name).name}" cannot be read: {reason}. Correct it.') from None
        return layout_of({"name": Path(name).stem} | table)

    def __str__(self) -> str:
        import tomli_w

        return tomli_w.dumps({name: value for name, value in attrs.asdict(self).items() if value})

    def __repr__(self) -> str:
        return f"TapeLayout({self.name!r}, {len(self.columns)} terms)"


def layout_of(table: Mapping[str, Any]) -> TapeLayout:
    for key in table:
        OneOf(attrs.fields_dict(TapeLayout)).check(_OWNER, "a key", key)
    return TapeLayout(**{"name": "unnamed", **table})


def as_layout(layout: Any) -> TapeLayout | bool | None:
    """What a `layout=` argument means: None is to look for one, and False to use none."""
    if layout is None or layout is False or isinstance(layout, TapeLayout):
        return layout
    return layout_of(layout) if isinstance(layout, Mapping) else TapeLayout.load(layout)


@functools.cache
def _built_in() -> dict[str, TapeLayout]:
    files = sorted(resources.files(__package__).joinpath("layouts").iterdir(), key=lambda file: file.name)
    tables = {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files if file.name.endswith(".toml")}
    return {name: layout_of({"name": name} | tomllib.loads(text)) for name, text in tables.items()}


def layout_columns(grid: Grid, layout: TapeLayout, name: str) -> list[Column]:
    """The columns of a term of the layout, or of that name, the best first."""
    aliases = layout.columns.get(name) or name.split(" | ")
    return list({c.position: c for alias in aliases for c in grid.columns if is_named(c.name, alias)}.values())


def layout_column(grid: Grid, layout: TapeLayout, name: str) -> Column | None:
    """The best of `layout_columns` that has values, or else the best."""
    found = layout_columns(grid, layout, name)
    return next((column for column in found if column.filled.any()), found[0] if found else None)


@functools.lru_cache(maxsize=65_536)
def is_named(header: str, alias: str) -> bool:
    """A field code also counts with words before or after it: `RREL30 - Current Principal Balance`."""
    if re.fullmatch(r"[A-Z]+\d+", alias):
        return bool(re.search(rf"(?<![a-z\d]){alias}(?!\d)", header, re.I))
    return name_key(header) == name_key(alias)


def code_pattern(codes: Sequence[Any]) -> str:
    """A regular expression for cells that hold one of these codes. 999 also matches 999.00, and 1 matches 01."""
    patterns = []
    for code in codes:
        text = code.strip() if isinstance(code, str) else np.format_float_positional(float(code), trim="-")
        if number := re.fullmatch(r"(-?\d+)(?:\.(\d*?)0*)?", text):
            whole = number[1] if isinstance(code, str) or code < 0 else f"0*{number[1]}"
            patterns.append(whole + (f"[.,]{number[2]}0*" if number[2] else "(?:[.,]0*)?"))
        else:
            stem, ending = (text[:-1], ".*") if len(text) > 2 and text.endswith("-*") else (text, "")
            patterns.append("".join(rf"\x{{{ord(character):x}}}" for character in stem) + ending)
    return f"^(?:{'|'.join(patterns)})$" if patterns else r"\b\B"
