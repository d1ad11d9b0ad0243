"""The command's arguments and help."""

import argparse
from pathlib import Path
from typing import NoReturn

from structra.errors import printable
from structra.version import __version__

# Each starter deal, what it shows, and the files that it needs beside its own.
STARTERS = {
    "abs-cdo": ("a CDO of the mezzanines of ten RMBS", ()),
    "auto": (
        "a real auto ABS from its rep lines, with payment dates and a target overcollateralisation",
        ("auto-lines.csv",),
    ),
    "clo": ("a cash CLO with floating coupons and coverage tests", ()),
    "tape": ("an RMBS for each state of an invented loan tape, and a CDO of them", ("invented-loans.csv",)),
}
VERBS = {
    "run": "simulate the losses of each pool and tranche",
    "project": "project the cash flows at the expected defaults, with decrement tables",
    "price": "price protection on each tranche",
    "stress": "simulate the losses again under each stress case",
    "size": "make each tranche as large as its target allows",
    "capital": "work out a bank's capital for each tranche",
}
_TABLES = {
    "run": ("summary", "cash_flows", "returns"),
    "project": ("summary", "cash_flows", "ledger", "decrement", "lives"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f'structra: error: {printable(message)}. See "{self.prog} --help".\n')


def parser() -> argparse.ArgumentParser:
    """Each subcommand's arguments are named as those of its function in `verbs` or `commands`."""
    top = _Parser(
        prog="structra",
        description="Simulate, project, price, stress and size the tranches in a deal file.",
        epilog='To start: "structra example abs-cdo", then "structra run abs-cdo.toml".',
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"structra {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    for name, about in VERBS.items():
        _add_verb(commands.add_parser(name, help=about, description=f"{about.capitalize()}.", allow_abbrev=False), name)

    check = commands.add_parser("check", help="check a deal file, its tapes and its settings, without simulating")
    check.add_argument("path", type=Path, metavar="FILE", help="the deal file")
    _add_import(check)

    tape = commands.add_parser("tape", help="show how a loan tape is read, and what is unsettled", allow_abbrev=False)
    tape.add_argument("path", type=Path, metavar="FILE", help="the tape")
    tape.add_argument("--layout", metavar="NAME", help="a built-in layout, or a layout's .toml file")
    tape.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="TOML",
        help="a line of a deal file's [tapes] table, such as 'units = { coupon = \"percent\" }'; may be repeated",
    )
    _add_import(tape)

    layout = commands.add_parser("layout", help="print a built-in layout as TOML, or list them", allow_abbrev=False)
    layout.add_argument("name", nargs="?", metavar="NAME")

    example = commands.add_parser("example", help="write a starter deal to NAME.toml", allow_abbrev=False)
    listed = "; ".join(f"{name}: {about}" for name, (about, _) in STARTERS.items())
    example.add_argument("name", choices=STARTERS, help=listed)
    example.add_argument("--force", action="store_true", help="replace files that exist")
    return top


def _add_verb(verb: argparse.ArgumentParser, name: str) -> None:
    table = {"run": "", "project": ", with [project] or [decrement] if wanted"}.get(name, f", with a [{name}] table")
    verb.add_argument("path", type=Path, metavar="FILE", help=f"the deal file{table}")
    endings = ".csv, .json, .xlsx or .html (the report)" + ", or the sized deal file as a .toml" * (name == "size")
    verb.add_argument(
        "-o",
        "--output",
        dest="outputs",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help=f"also write a {endings}; may be repeated",
    )
    if name in _TABLES:
        verb.add_argument("--table", choices=_TABLES[name], default="summary", help="the table that a .csv holds")
    if name not in ("project", "capital"):
        verb.add_argument("--scenarios", type=int, metavar="N", help="in place of the file's")
        verb.add_argument("--seed", type=int, metavar="N", help="in place of the file's")
        verb.add_argument("--workers", type=int, metavar="N", help="threads to use; by default all cores")
    if name in ("run", "stress"):
        verb.add_argument(
            "--level", type=float, metavar="X", help="of VaR and ES, such as 0.99, in place of the file's"
        )
    if name != "capital":
        verb.add_argument("--all", dest="all_nodes", action="store_true", help="print every node of a large graph")
    _add_import(verb)


def _add_import(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--import",
        dest="imports",
        type=Path,
        action="append",
        default=[],
        metavar="FILE.py",
        help="run this Python file, and let the deal file name its classes as types; may be repeated",
    )
