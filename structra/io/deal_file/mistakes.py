"""Refusals that say where in a file they arose."""

import contextlib
import datetime
import re
from collections.abc import Iterator
from typing import Any, final

from structra.errors import StructraError, show

_BARE_KEY = re.compile(r"[\w-]+", re.ASCII)


@final
class Mistake(StructraError):
    """A refusal that gathers its place in the file as it travels outwards."""

    place = ""


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` in front of that of any refusal."""
    try:
        yield
    except StructraError as error:
        mistake = Mistake(str(error))
        mistake.place = place + getattr(error, "place", "")
        raise mistake from None


def key_place(key: str) -> str:
    return f".{key if _BARE_KEY.fullmatch(key) else show(key)}"


def item_place(position: int, item: Any) -> str:
    """By its name, or else by its position from 1."""
    name = item.get("name") if isinstance(item, dict) else None
    return f"[{show(name) if isinstance(name, str) else position + 1}]"


def wrong_kind(value: Any, wanted: str) -> Mistake:
    if isinstance(value, dict | list):
        return Mistake(f"it is a {'table' if isinstance(value, dict) else 'list'}; it must be {wanted}.")
    shown = str(value).lower() if isinstance(value, bool | datetime.date | datetime.time) else show(value)
    return Mistake(f"it is {shown}; it must be {wanted}.")
