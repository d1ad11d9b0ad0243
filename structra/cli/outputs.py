"""What `-o` writes. Every verb has the same endings."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, final

import attrs
import pandas as pd

from structra.cli.progress import progress
from structra.errors import StructraError, printable, show
from structra.io import results
from structra.output import check_output_path, write_atomically
from structra.report.page import write_report

_OWNER = "--output"
SUFFIXES = (".csv", ".json", ".xlsx", ".html")


@final
@attrs.frozen(eq=False, kw_only=True)
class Outcome:
    """What a verb found. Tables are made only if they are written.

    Attributes:
        text: What is printed.
        settings: What it takes, with the deal file, to repeat the work.
        tables: By name. The first is the one that is printed.
        report: The arguments of `write_report`, but for the path.
        sheets: The name of a table's sheet, where that is not its own.
        in_json: The tables that a .json holds, if not all.
        deal_file: Gives the contents of a .toml, and of the files beside it.
    """

    text: str
    settings: Mapping[str, Any]
    tables: Mapping[str, Callable[[], pd.DataFrame]]
    report: Mapping[str, Any]
    sheets: Mapping[str, str] = attrs.field(factory=dict)
    in_json: tuple[str, ...] | None = None
    deal_file: Callable[[Path], dict[Path, bytes]] | None = None


@final
class Outputs:
    """The paths, refused at once unless they can be written. `table` is the one that a .csv holds."""

    def __init__(self, paths: list[Path], table: str = "summary", suffixes: tuple[str, ...] = SUFFIXES) -> None:
        for path in paths:
            if path.suffix.lower() not in suffixes:
                raise StructraError(f"{_OWNER}: {show(str(path))} must end in one of {', '.join(suffixes)}.")
        self._targets, self._table = {path: check_output_path(_OWNER, path) for path in paths}, table
        if table != "summary" and not self.ending(".csv"):
            raise StructraError(f"--table: {table} is for a .csv, and none is written. Add, say, -o {table}.csv.")

    def ending(self, suffix: str) -> list[Path]:
        return [target for path, target in self._targets.items() if path.suffix.lower() == suffix]

    def protect(self, inputs: tuple[Path, ...]) -> None:
        for target in self._targets.values():
            if target.exists() and any(target.samefile(source) for source in inputs):
                raise StructraError(f"{_OWNER}: {show(target.name)} is an input of this run. Choose another path.")

    def write(self, outcome: Outcome) -> str:
        """Write them all, and return the text to print. Whatever can be refused is, before the first is written."""
        with progress("Writing"):
            contents = self._contents(outcome)
            for target in self.ending(".html"):
                write_report(path=target, **outcome.report)
            for target, content in contents.items():
                write_atomically(_OWNER, target, content)
        return "\n".join([outcome.text, *(f"Wrote {printable(path)}" for path in self._targets)])

    def _contents(self, outcome: Outcome) -> dict[Path, bytes]:
        contents = {target: results.as_csv(outcome.tables[self._table]()) for target in self.ending(".csv")}
        for target in self.ending(".json"):
            tables = {name: outcome.tables[name]() for name in outcome.in_json or outcome.tables}
            contents[target] = results.as_json(outcome.settings, tables)
        for target in self.ending(".xlsx"):
            sheets = {outcome.sheets.get(name, name.replace("_", " ")): make() for name, make in outcome.tables.items()}
            contents[target] = results.as_workbook(sheets | {"run": results.settings_table(outcome.settings)})
        for target in self.ending(".toml"):
            contents |= outcome.deal_file(target) if outcome.deal_file else {}
        return contents
