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


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f'structra: error: {printable(message)}. See "{self.prog} --help".\n')


def parser() -> argparse.ArgumentParser:
    """Each subcommand's arguments are named as those of its function in `commands`."""
    top = _Parser(
        prog="structra",
        description="Simulate the losses of the tranches in a deal file.",
        epilog='To start: "structra example abs-cdo", then "structra run abs-cdo.toml".',
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"structra {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="simulate a deal file and print the summary", allow_abbrev=False)
    run.add_argument("path", type=Path, metavar="FILE", help="the deal file")
    run.add_argument(
        "-o",
        "--output",
        dest="outputs",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="also write a .csv, .json, .xlsx or .html (the report); may be repeated",
    )
    run.add_argument("--scenarios", type=int, metavar="N", help="in place of the file's")
    run.add_argument("--seed", type=int, metavar="N", help="in place of the file's")
    run.add_argument("--level", type=float, metavar="X", help="of VaR and ES, such as 0.99, in place of the file's")
    run.add_argument("--workers", type=int, metavar="N", help="threads to use; by default all cores")
    run.add_argument("--all", dest="all_nodes", action="store_true", help="print every node of a large graph")

    check = commands.add_parser("check", help="read a deal file and its tapes, and check them without simulating")
    check.add_argument("path", type=Path, metavar="FILE", help="the deal file")

    capital = commands.add_parser("capital", help="print a bank's capital for each tranche", allow_abbrev=False)
    capital.add_argument("path", type=Path, metavar="FILE", help="the deal file, with a [capital] table")
    capital.add_argument("-o", "--output", type=Path, metavar="PATH", help="also write all the working to a .csv")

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

    for command in (run, check, capital, tape):
        command.add_argument(
            "--import",
            dest="imports",
            type=Path,
            action="append",
            default=[],
            metavar="FILE.py",
            help="run this Python file, and let the deal file name its classes as types; may be repeated",
        )

    layout = commands.add_parser("layout", help="print a built-in layout as TOML, or list them", allow_abbrev=False)
    layout.add_argument("name", nargs="?", metavar="NAME")

    example = commands.add_parser("example", help="write a starter deal to NAME.toml", allow_abbrev=False)
    listed = "; ".join(f"{name}: {about}" for name, (about, _) in STARTERS.items())
    example.add_argument("name", choices=STARTERS, help=listed)
    example.add_argument("--force", action="store_true", help="replace files that exist")
    return top
