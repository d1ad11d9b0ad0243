"""`--import`: the only way by which the command runs a user's code."""

import contextlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

from structra.errors import StructraError, show

_OWNER = "--import"


def import_file(path: Path) -> ModuleType:
    """Run a Python file as a module, once. It may import the files beside it."""
    file = path.expanduser().resolve()
    try:
        source = file.read_bytes()
    except OSError as error:
        raise StructraError(
            f"{_OWNER}: {show(str(path))} cannot be read: {error.strerror}. Give the path of a .py file."
        ) from None
    if file.suffix.lower() != ".py":
        raise StructraError(f"{_OWNER}: {show(str(path))} must end in .py.")
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # Last, so that no file there hides a package that Structra needs.
    name = file.stem.replace(".", "_")
    while _is_taken(name, file):
        name += "_"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file)
        try:
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            if os.environ.get("STRUCTRA_TRACEBACK"):
                raise
            raise StructraError(f"{_OWNER}: {_failure(error, [file]) or f'{file.name}: {error}'}") from None
    return sys.modules[name]


@contextlib.contextmanager
def naming_lines_in(paths: Sequence[Path]) -> Iterator[None]:
    """Report a failure in the user's own code by its line, and not as an internal error."""
    try:
        yield
    except (StructraError, MemoryError):
        raise
    except Exception as error:
        failure = _failure(error, [path.expanduser().resolve() for path in paths])
        if failure is None or os.environ.get("STRUCTRA_TRACEBACK"):
            raise
        raise StructraError(failure) from None


def _is_taken(name: str, file: Path) -> bool:
    """Whether importing that name would give another file."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    elif spec := importlib.util.find_spec(name):
        origin = spec.origin
    else:
        return False
    return origin is None or Path(origin).resolve() != file


def _failure(error: BaseException, files: Sequence[Path]) -> str | None:
    """The error, with the last line that it passed in these files or in those beside them."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    reason = str(error)
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno))
        reason = error.msg
    folders = {file.parent for file in files}
    for name, line in reversed(places):
        if name.endswith((".py", ".PY")) and Path(name).resolve().parent in folders:
            return f"{Path(name).name}, line {line}: {type(error).__name__}: {reason.partition(chr(10))[0]}"
    return None
