"""What calamine does not tell of an xlsx sheet: how far it reaches before it is loaded, and its number formats.

A format matters when it is the only place that shows a unit (0.00%) or an identifier's leading zeros (00000).
"""

import collections
import decimal
import functools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import final
from xml.etree import ElementTree

import attrs

from structra.io.tape import limits
from structra.io.tape.numbers import UNIT_WORDS
from structra.io.tape.options import Options

_BUILT_IN = {"9": "0%", "10": "0.00%"}
_SCALED_PERCENT = "×100%"
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]')
# The attributes of a cell that is not empty.
_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*[^/>])>")
_REFERENCE = re.compile(rb"""\br=["']([A-Za-z]+)(\d+)""")
_STYLE = re.compile(rb"""\bs=["'](\d+)""")


def _style(code: str) -> str | None:
    """What a number format adds to a number: a unit, or zeros in front."""
    code = code.split(";")[0]
    bare = _LITERAL.sub("", code)
    if "%" in bare:
        return _SCALED_PERCENT
    if re.fullmatch("00+", code):
        return code
    word = "".join(quoted + escaped for quoted, escaped in _LITERAL.findall(code)).strip().lower()
    # A comma at the end shows the number in thousands, though the cell holds it whole.
    return word if word in UNIT_WORDS and not bare.rstrip().endswith(",") else None


def display(number: str, style: str) -> str:
    """A number with what its format adds, at full precision."""
    if style == _SCALED_PERCENT:
        return f"{decimal.Decimal(number).scaleb(2):f}%"
    if style.startswith("0"):
        return number.zfill(len(style)) if number.isdecimal() else number
    return f"{number} {style}"


@functools.cache
def _position(letters: bytes) -> int:
    return functools.reduce(lambda total, letter: 26 * total + letter - 64, letters.upper(), 0) - 1


@final
@attrs.frozen
class CellFormats:
    """A workbook's styles that matter, and the member of the archive that holds each sheet."""

    archive: zipfile.ZipFile | None
    styles: dict[bytes, str] = attrs.Factory(dict)
    members: dict[str, str] = attrs.Factory(dict)

    @staticmethod
    def of(archive: zipfile.ZipFile | None) -> "CellFormats":
        if archive is None:
            return CellFormats(None)
        # Reading each member to its end proves the sizes that the archive states, before calamine trusts them.
        if (damaged := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        targets = {
            link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.attrib["Target"])).lstrip("/")
            for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        }
        members = {
            sheet.attrib["name"]: targets[value]
            for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
            for key, value in sheet.attrib.items()
            if key.endswith("}id") and value in targets
        }
        if "xl/styles.xml" not in archive.namelist():
            return CellFormats(archive, {}, members)
        root = ElementTree.fromstring(archive.read("xl/styles.xml"))
        codes = _BUILT_IN | {f.attrib["numFmtId"]: f.attrib["formatCode"] for f in root.iterfind("{*}numFmts/*")}
        styles = [_style(codes.get(entry.get("numFmtId", ""), "")) for entry in root.iterfind("{*}cellXfs/{*}xf")]
        return CellFormats(archive, {b"%d" % index: style for index, style in enumerate(styles) if style}, members)

    def scan(self, sheet: str, options: Options) -> dict[int, list[tuple[int, str]]]:
        """For each column, the rows that have such a style. A sheet too large to load is refused."""
        styled = collections.defaultdict(list)
        height = width = 0
        for attributes in self._cells(sheet):
            if reference := _REFERENCE.search(attributes):
                row, position = int(reference[2]) - 1, _position(reference[1])
                if row >= height or position >= width:
                    height, width = max(height, row + 1), max(width, position + 1)
                    what = "a sheet spans at least {} cells, empty ones included"
                    limits.check_size(options, what, height * width, limits.MAX_SHEET_CELLS)
                if self.styles and (style := _STYLE.search(attributes)) and style[1] in self.styles:
                    styled[position].append((row, self.styles[style[1]]))
        return styled

    def _cells(self, sheet: str) -> Iterator[bytes]:
        if self.archive is None:
            return
        with self.archive.open(self.members[sheet]) as file:
            rest = b""
            while block := file.read(1 << 20):
                whole, bracket, rest = (rest + block).rpartition(b">")
                yield from _CELL.findall(whole + bracket)
