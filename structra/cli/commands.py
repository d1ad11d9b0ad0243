"""The subcommands that help to write a deal file. Each returns the text to print."""

import os
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from structra.cli.arguments import STARTERS
from structra.cli.progress import progress
from structra.cli.verbs import read
from structra.deals.graph import deals_in_order, node_balances
from structra.errors import StructraError, printable, show
from structra.io.deal_file.converter import Reader
from structra.io.deal_file.document import tables_of
from structra.io.deal_file.layout import TapeTable
from structra.io.deal_file.mistakes import Mistake
from structra.io.deal_file.own_types import OwnTypes, Types
from structra.io.deal_file.sources import Sources
from structra.io.tape.layout import TapeLayout
from structra.io.tape.read import explain_tape
from structra.io.tape.reading import as_toml
from structra.output import check_output_path, write_atomically
from structra.report.text import counted


def check(path: Path, types: Types) -> str:
    file = read(path, types)
    with progress("Checking"):
        file.check()
    deals = deals_in_order(file.deals)
    loans, nodes = sum(len(deal.pool.loans) for deal in deals), len(node_balances(deals))
    counts = ", ".join([counted(len(deals), "deal"), counted(nodes, "node"), counted(loans, "loan")])
    model = "no model" if file.model is None else repr(file.model)
    tables = "".join(f", [{verb}]" for verb in tables_of(file))
    return printable(f"{path} is valid: {counts}, {model}{tables}.")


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
