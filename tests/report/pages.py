"""A report as a reader sees it, and the deals that its tests share."""

import re
from html.parser import HTMLParser
from unittest import mock

import pytest

import structra as st
from structra.report import pictures
from tests.cases import loan

MODEL = st.GaussianCopula(0.2)
# A repr, a keyword argument, or a value that was never put into words.
PYTHON = re.compile(r"\b[A-Z]\w+\(|\w=\S|\b(nan|None|True|False|inf)\b|object at 0x|\[\]")


class Page(HTMLParser):
    """`sections` has each heading's text, and `tables` its tables, by caption, then row, then column."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.sections, self.tables = set(), [], {"": ""}, {}
        self._section, self._tag, self._rows, self._caption = "", None, None, ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self._tag = tag
        if tag == "table":
            self._rows, self._caption = [], ""
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append([])

    def handle_endtag(self, tag):
        self._tag = None
        if tag == "table":
            headings, *rows = ([" | ".join(cell) for cell in row] for row in self._rows)
            table = {row[0].partition(" | ")[0]: dict(zip(headings, row, strict=False)) for row in rows}
            self.tables.setdefault(self._section, {}).setdefault(self._caption or headings[0], {}).update(table)

    def handle_data(self, text):
        if not (text := text.strip()) or self._tag == "style":
            return
        if self._tag == "h2":
            self._section, self.sections[text] = text, ""
            return
        self.sections[self._section] += f"{text} "
        if self._tag == "caption":
            self._caption = text
        elif self._tag in ("td", "th", "small"):
            self._rows[-1][-1].append(text)

    def table(self, section):
        return next(iter(self.tables[section].values()))

    @property
    def text(self):
        return "".join(self.sections.values())


def report(result, folder, *, drawn=False, **options):
    """Pictures take most of a small report's time, so they are left blank unless `drawn`."""
    draw = pictures.as_image if drawn else lambda _: pictures.Image("", [])
    with mock.patch.object(pictures, "as_image", draw):
        st.write_report(result, folder / "report.html", **options)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def shows(cell, value, scale=100):
    """Whether the cell's first number is `value`, to its last digit."""
    number = re.search(r"[−-]?[\d,]+(\.(\d+))?", cell)
    shown = float(number[0].replace("−", "-").replace(",", ""))
    return shown == pytest.approx(scale * value, abs=0.51 * 10.0 ** -len(number[2] or ""))


def small_clo(name="clo"):
    pool = st.Pool.repeat(loan(balance=2.5, coupon=0.09, recovery=0.4), 40)
    notes = [st.Tranche("A", share=0.5, coupon=0.04), st.Tranche("B", share=0.35, coupon=0.06)]
    waterfall = st.Priority.clo(oc=[1.5, 1.1], ic=[None, 1.2])
    return st.Deal(name, pool, [*notes, st.Tranche("equity", share=0.15)], frequency=1, waterfall=waterfall)
