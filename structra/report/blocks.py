"""What a section is made of. The template sets each kind, and escapes all its text."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from structra.report.tables import with_error
from structra.report.words.waterfalls import Clause

# A table of other deals with more rows is closed until it is opened.
FOLDED_BEYOND = 45


class Cell(NamedTuple):
    """A figure, with a smaller `note` beneath it. `bar` is a share to draw behind it."""

    text: str
    note: str = ""
    span: int = 1
    bar: float | None = None


class Table(NamedTuple):
    """The first cell of a row names it. On a phone, the rows of a table of `cards` are set one by one."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]
    caption: str = ""
    cards: bool = False
    folded: bool = False


class Picture(NamedTuple):
    """`draw` takes axes of `inches`. One that `scrolls` keeps its size on a phone, in a frame of its own."""

    caption: str
    draw: Callable[[Any], Any]
    inches: tuple[float, float] = (4.4, 2.9)
    scrolls: bool = False


class Row(NamedTuple):
    """Tables or pictures side by side, as many as fit."""

    blocks: Sequence[Table | Picture]
    small: bool = False


class Heading(NamedTuple):
    text: str


class Note(NamedTuple):
    """Small print: what a figure means, or why it is not there."""

    text: str


class Facts(NamedTuple):
    facts: dict[str, str]
    folded: str = ""


class Findings(NamedTuple):
    """Paragraphs, each after a few words in bold."""

    findings: Sequence[tuple[str, str]]


class Payments(NamedTuple):
    lists: Sequence[Clause]


Block = str | Table | Picture | Row | Heading | Note | Facts | Findings | Payments


def over_error(value: float, error: float) -> Cell:
    """A fraction in percent, over its standard error."""
    text, spread = with_error(value, error)
    return Cell(text, spread * bool(error)) if value else Cell("0%")


def estimated(row: Any, name: str) -> Cell:
    """That of a row's column `name`."""
    return over_error(row[name], row[f"{name}_error"])


def with_range(value: float, error: float) -> str:
    """The same in a sentence."""
    text, spread = with_error(value, error)
    return f"{text} ({spread})" if error > 0 else text
