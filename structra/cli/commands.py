"""What each subcommand does. Each returns the text to print."""

import os
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from structra.cli.arguments import STARTERS
from structra.deals.graph import deals_in_order, node_balances
from structra.engine.results.result import Simulation
from structra.errors import StructraError, printable, show
from structra.io import results
from structra.io.deal_file.converter import Reader
from structra.io.deal_file.layout import TapeTable
from structra.io.deal_file.mistakes import Mistake
from structra.io.deal_file.own_types import OwnTypes, Types
from structra.io.deal_file.reader import read_deal_file
from structra.io.deal_file.sources import Sources
from structra.io.tape.layout import TapeLayout
from structra.io.tape.read import explain_tape
from structra.io.tape.reading import as_toml
from structra.output import check_output_path, write_atomically
from structra.report.page import write_report
from structra.report.tables import run_settings
from structra.report.terminal import capital_text, summary_text
from structra.report.text import counted

_OUTPUT = "--output"
_SUFFIXES = (".csv", ".json", ".xlsx", ".html")


def run(path: Path, types: Types, outputs: list[Path], workers: int | None, all_nodes: bool, **settings: Any) -> str:
    for output in outputs:
        if output.suffix.lower() not in _SUFFIXES:
            raise StructraError(f"{_OUTPUT}: {show(str(output))} must end in one of {', '.join(_SUFFIXES)}.")
    targets = [check_output_path(_OUTPUT, output) for output in outputs]
    file = read_deal_file(path, types=types)
    _protect_inputs(targets, file.sources)
    if any(output.suffix.lower() == ".xlsx" for output in outputs):
        results.check_flows_fit_a_sheet(deals_in_order(file.deals), file.track)
    if changes := {name: value for name, value in settings.items() if value is not None}:
        file = attrs.evolve(file, **changes)
    result = file.simulate(workers=workers)
    summary = result.summary(file.level)
    for output in outputs:
        _write(output, result, summary.reset_index(), file.level)
    wrote = [f"Wrote {printable(output)}" for output in outputs]
    return "\n".join([summary_text(result, summary, file.level, all_nodes), *wrote])


def check(path: Path, types: Types) -> str:
    file = read_deal_file(path, types=types)
    file.check()
    deals = deals_in_order(file.deals)
    loans, nodes = sum(len(deal.pool.loans) for deal in deals), len(node_balances(deals))
    counts = ", ".join([counted(len(deals), "deal"), counted(nodes, "node"), counted(loans, "loan")])
    model = "no model" if file.model is None else repr(file.model)
    return printable(f"{path} is valid: {counts}, {model}.")


def capital(path: Path, types: Types, output: Path | None) -> str:
    if output is not None and output.suffix.lower() != ".csv":
        raise StructraError(f"{_OUTPUT}: {show(str(output))} must end in .csv.")
    file = read_deal_file(path, types=types)
    if output is None:
        return capital_text(file.capital())
    _protect_inputs([check_output_path(_OUTPUT, output)], file.sources)
    table = file.capital()
    write_atomically(_OUTPUT, output, results.as_csv(table.reset_index()))
    return f"{capital_text(table)}\nWrote {printable(output)}"


def tape(path: Path, types: Types, layout: str | None, settings: list[str]) -> str:
    table: dict[str, Any] = {"path": str(path)} | ({"layout": layout} if layout else {})
    for line in settings:
        try:
            for key, value in tomllib.loads(line).items():
                table[key] = (
                    table[key] | value if isinstance(value, dict) and isinstance(table.get(key), dict) else value
                )
        except (ValueError, RecursionError) as error:
            raise StructraError(f"--set: {show(line)} is no TOML ({error}). Text needs double quotes.") from None
    reader = Reader(OwnTypes.of("--import", types))
    try:
        arguments = Sources(Path(), reader, {}).arguments(reader.read(table, TapeTable))
    except Mistake as mistake:
        raise StructraError(f"--set{mistake.place.replace('.', ' ', 1)}: {mistake}") from None
    reading = explain_tape(arguments.pop("path"), **arguments)
    if not len(reading.terms) and len(reading.questions) == 1:
        raise StructraError(f'Tape "{path.name}": {as_toml(reading.questions[0])}')
    hint = "\n\nGive each answer with --set, or in a deal file's [tapes] table." * bool(reading.questions)
    return reading.to_text(as_toml) + hint


def layout(name: str | None) -> str:
    if name is None:
        return "\n".join(f"{name:<20}  {TapeLayout.load(name).source}" for name in TapeLayout.names())
    return "\n".join(map(printable, str(TapeLayout.load(name)).splitlines()))


def example(name: str, force: bool) -> str:
    folder = resources.files(__package__).joinpath("starters")
    contents = {file: folder.joinpath(file).read_bytes() for file in (*STARTERS[name][1], f"{name}.toml")}
    for file, content in contents.items():
        target = check_output_path("example", file)
        if not force and os.path.lexists(file) and not (target.exists() and target.read_bytes() == content):
            raise StructraError(
                f'"{file}" exists and differs from the starter. Move it, or pass --force to replace it.'
            )
    for file, content in contents.items():
        write_atomically("example", file, content)
    return f"Wrote {' and '.join(contents)}. Next: structra run {name}.toml"


def _protect_inputs(targets: list[Path], sources: tuple[Path, ...]) -> None:
    for target in targets:
        if target.exists() and any(target.samefile(source) for source in sources):
            raise StructraError(f"{_OUTPUT}: {show(target.name)} is an input of this run. Choose another path.")


def _write(path: Path, result: Simulation, summary: pd.DataFrame, level: float) -> None:
    settings = run_settings(result) | {"level": level}
    match path.suffix.lower():
        case ".html":
            write_report(result, path, level=level)
        case ".csv":
            write_atomically(_OUTPUT, path, results.as_csv(summary))
        case ".json":
            write_atomically(_OUTPUT, path, results.as_json(settings, summary))
        case ".xlsx":
            # As text, because a spreadsheet would round a seed to 15 digits.
            listed = pd.DataFrame({"setting": list(settings), "value": list(map(str, settings.values()))})
            sheets = {"summary": summary, "mean cash flows": results.flows_table(result.flows), "run": listed}
            write_atomically(_OUTPUT, path, results.as_workbook(sheets))
