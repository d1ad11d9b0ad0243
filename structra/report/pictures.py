"""A picture as an image inside the page, with its legend as the page's own text."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from structra.report.blocks import Picture


class Image(NamedTuple):
    """`legend` has a name, a colour and the style of a line, or `"area"`, for each entry."""

    svg: str
    legend: list[tuple[str, str, str]]


@contextlib.contextmanager
def drawing_for_a_browser() -> Iterator[None]:
    """Leave text as text, so that the browser's fonts supply the letters that Matplotlib's lack."""
    import matplotlib.style

    settings = {"svg.fonttype": "none", "svg.hashsalt": "structra", "font.size": 9, "text.parse_math": False}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def as_image(picture: Picture) -> Image:
    """A legend beside the axes would leave them no room on a phone, so it is taken out, for the page to wrap."""
    from matplotlib.colors import to_hex
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure, file, entries = Figure(figsize=picture.inches, layout="constrained"), io.BytesIO(), []
    picture.draw(ax := figure.subplots())
    if (legend := ax.get_legend()) is not None:
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
            if isinstance(handle, Line2D):
                look = to_hex(handle.get_color()), "dashed" if handle.is_dashed() else "solid"
            else:
                look = to_hex(handle.get_facecolor()), "area"  # type: ignore[union-attr]
            entries.append((text.get_text(), *look))
        legend.remove()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Image(base64.b64encode(file.getvalue()).decode(), entries)
