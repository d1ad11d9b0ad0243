"""The entry point, which turns every way of failing into one message and an exit code."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from structra.cli.arguments import VERBS, parser
from structra.cli.imports import import_file, naming_lines_in
from structra.errors import StructraError, StructraWarning, printable

REFUSED, INTERRUPTED, PIPE_CLOSED = 1, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", StructraWarning)
            warnings.showwarning = _warner()
            return _run(arguments)
    except KeyboardInterrupt:
        return _fail("interrupted.", INTERRUPTED)
    except BrokenPipeError:
        _discard_output()
        return _fail("error: the output was closed before all of it was written.", PIPE_CLOSED)
    except StructraError as error:
        return _fail(f"error: {error}")
    except MemoryError:
        return _fail("error: out of memory. Set summary_only = true, track fewer nodes, or draw fewer scenarios.")
    except OSError as error:
        _discard_output()
        return _fail(f"error: {error}")
    except Exception as error:
        if os.environ.get("STRUCTRA_TRACEBACK"):
            raise
        return _fail(f"internal error: {type(error).__name__}: {error}. Set STRUCTRA_TRACEBACK=1 to see where.")


def _run(arguments: Sequence[str] | None) -> int:
    try:
        given = vars(parser().parse_args(arguments))
    except SystemExit as done:
        code = int(done.code or 0)
    else:
        from structra.cli import commands, verbs  # They load NumPy, which the help and the version do without.

        with naming_lines_in(paths := given.pop("imports", None) or []):
            if given["command"] not in ("layout", "example"):
                given["types"] = [import_file(path) for path in paths]
            name = given.pop("command")
            code, text = 0, getattr(verbs if name in VERBS else commands, name)(**given)
        if sys.stdout is not None:
            has_sign = "±".encode(sys.stdout.encoding or "utf-8", "ignore")
            sys.stdout.write((text if has_sign else text.replace("±", "+-")) + "\n")
    if sys.stdout is not None:
        sys.stdout.flush()
    return code


def _say(message: str) -> None:
    bars = getattr(sys.modules.get("tqdm"), "tqdm", None)  # A line of progress is wiped first, and drawn again after.
    with contextlib.suppress(OSError), bars.external_write_mode(sys.stderr) if bars else contextlib.nullcontext():
        print("structra:", "\n  ".join(map(printable, message.split("\n"))), file=sys.stderr)


def _fail(message: str, code: int = REFUSED) -> int:
    _say(message)
    return code


def _warner() -> Any:
    said = set()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"warning: {message}")

    return show


def _discard_output() -> None:
    """Otherwise Python tries the failed write again as it exits, and reports that too."""
    if sys.stdout is sys.__stdout__ and sys.stdout is not None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
