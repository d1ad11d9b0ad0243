"""Users' text in plots, and numbers as people read them."""

import datetime
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from structra.errors import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Spelled out, since strftime would follow the machine's language in an English page.
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def shorten(text: object, width: int) -> str:
    """Printable text of at most `width` characters. It keeps both ends, where names tend to differ."""
    shown = printable(text)
    head = (width - 1) // 2
    return shown if len(shown) <= width else f"{shown[:head]}…{shown[head + 1 - width :]}"


def literal(text: object, width: int = 48) -> str:
    """A user's text for a title, tick or annotation: Matplotlib draws it as it is, and never as a formula."""
    import matplotlib

    shown = shorten(text, width)
    return shown.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else shown


def add_legend(ax: "Axes", handles: Sequence[Any], names: Sequence[object], **placement: Any) -> None:
    """A legend of users' names. They are set afterwards, as Matplotlib drops a label that starts with `_`."""
    look: dict[str, Any] = {"frameon": False, "fontsize": "small", **placement}
    legend = ax.legend(handles, ["name"] * len(handles), **look)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def percent(fraction: float, decimals: int = 2) -> str:
    """A fraction in percent. One that would round to 0 keeps two digits, so that a small risk is not shown as none."""
    if math.isnan(fraction):
        return "n/a"
    if 0 < abs(100 * fraction) < 10.0**-decimals:
        return f"{100 * fraction:#.2g}%"
    return f"{100 * fraction:.{decimals}f}%"


def money(amount: float) -> str:
    """With thousands marked, and with cents only where they matter."""
    if abs(amount) >= 1000:
        return f"{amount:,.0f}"
    return f"{amount:.2f}".rstrip("0").rstrip(".") if abs(amount) >= 1 else f"{amount:.3g}"


def counted(count: int, word: str) -> str:
    return f"{count:,} {word}{'' if count == 1 else 's'}"


def quoted(fraction: float) -> str:
    """A term of a deal in percent, with as many digits as it was given."""
    return f"{100 * fraction + 0:.7g}%".replace("-", "−")


def signed(fraction: float, decimals: int = 1) -> str:
    """A return or a yield in percent, with a true minus."""
    return "n/a" if math.isnan(fraction) else f"{round(100 * fraction, decimals) + 0:,.{decimals}f}%".replace("-", "−")


def years(time: float) -> str:
    return "1 year" if math.isclose(time, 1) else f"{time:.3g} years"


def day(date: datetime.date) -> str:
    return f"{date.day} {_MONTHS[date.month - 1]} {date.year}"


def moment(when: datetime.date | float) -> str:
    """A date, or years from the start, to follow "until" or "after"."""
    return day(when) if isinstance(when, datetime.date) else f"year {when:.4g}"


def listed(items: Iterable[str], most: int = 12, joint: str = "and") -> str:
    """As in "A, B and C". Past `most` of them, the rest are counted."""
    names = list(items)
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1:,} more"]
    return f" {joint} ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def sentence(words: str) -> str:
    """Words of our own, with a capital and a full stop."""
    return words[0].upper() + words[1:] + "." * (words[-1] not in ".:")
