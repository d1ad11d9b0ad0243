"""Dates as people write them, and the years from an as-of date to each."""

import calendar
import collections
import datetime
import functools
import re
import unicodedata

import numpy as np
import pyarrow.compute as pc

from structra.errors.exceptions import show
from structra.errors.validators import FloatArray
from structra.io.tape.grid import Column, as_text, distinct, shapes
from structra.io.tape.options import DATE_ORDERS, TIME_UNITS, Options

# A year, a month and a day; the day is 0 where a date names only its month.
Parts = tuple[int, int, int]

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_FIELDS = {
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "E": r"(?P<day>\d\d)",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<month>\d\d)",
    "B": r"(?P<month>[a-z]{3,9})\.?",
    "Y": r"(?P<year>\d{4})",
    "Z": r"(?P<year>\d{4}|\d\d)",
    "T": r"(?P<year>\d\d)",
    "_": r"[-/., ]*",
    "~": r"[-/]",
}
# Each layout with its `strptime` format, for messages, and the order that it stands for where two orders compete.
_LAYOUTS = [
    (re.compile("".join(_FIELDS.get(letter, letter) for letter in layout)), example, order)
    for layout, example, order in (
        ("Y[-./年]M(?:[-./月]D日?|月)?", "%Y-%m-%d", None),
        ("M~D~Z", "month_first", "month_first"),
        ("D~M~Z", "day_first", "day_first"),
        (r"D\. ?M\. ?Z", "%d.%m.%Y", "dots"),
        (r"M\.D\.Z", "month_first", "asked"),
        ("T-N-E", "%y-%m-%d", "short"),
        ("D_B_Z", "%d-%b-%Y", None),
        ("B_D[-, ]+Z", "%b %d, %Y", None),
        ("B_Z", "%b-%Y", None),
        ("Y_B", "%Y-%b", None),
        ("M[-./]Y", "%m/%Y", None),
        ("MY", "%m%Y", None),
        ("YN", "%Y%m", None),
        ("YNE", "%Y%m%d", None),
        ("NEY", "month_first", "month_first"),
        ("ENY", "day_first", "day_first"),
    )
]
_ALLOWED = {
    None: (None, "month_first", "day_first", "dots", "short"),
    "day_first": (None, "day_first", "dots"),
    "month_first": (None, "month_first", "asked"),
    "serial": (),
}
_TIME_OF_DAY = r"[T ]\d\d?:\d\d.*$"
_SERIAL_ZERO = datetime.date(1899, 12, 30)


@functools.cache
def _last_day(year: int, month: int) -> int:
    return calendar.monthrange(year, month)[1]


def _parts(pattern: re.Pattern[str], cell: str, first_year: int) -> Parts | None:
    if (found := pattern.fullmatch(cell)) is None:
        return None
    year, name, written_day = int(found["year"]), found["month"], found.groupdict().get("day")
    if len(found["year"]) == 2:
        year = first_year + (year - first_year) % 100
    month = int(name) if name.isdigit() else next((i for i, m in enumerate(_MONTHS, 1) if m.startswith(name)), 0)
    if not (1900 <= year < 2200 and 1 <= month <= 12):
        return None
    if written_day is None:
        return year, month, 0
    return (year, month, int(written_day)) if 1 <= int(written_day) <= _last_day(year, month) else None


def _serial(cell: str) -> Parts | None:
    """A spreadsheet's count of days, from 1954 to 2119."""
    if not re.fullmatch(r"[2-7]\d{4}(\.\d*)?", cell):
        return None
    date = _SERIAL_ZERO + datetime.timedelta(int(cell[:5]))
    return date.year, date.month, date.day


def _formatted(cell: str, form: str) -> Parts | None:
    try:
        date = datetime.datetime.strptime(cell, form)
    except (ValueError, re.error):
        return None
    return date.year, date.month, date.day if re.search("%[dj]", form) else 0


def _readings(cells: list[str], order: str | None, first_year: int) -> list[tuple[str, dict[int, Parts]]]:
    """For each layout, the cells that it can read."""
    cells = [unicodedata.normalize("NFKC", cell).lower() for cell in cells]
    by_shape = collections.defaultdict(list)
    for index, shape in enumerate(shapes(as_text(cells)).to_pylist()):
        by_shape[shape].append(index)
    readings = []
    for pattern, example, kind in _LAYOUTS:
        if kind in _ALLOWED[order]:
            fits = [index for shape, indexes in by_shape.items() if pattern.fullmatch(shape) for index in indexes]
            readings.append((example, {i: parts for i in fits if (parts := _parts(pattern, cells[i], first_year))}))
    readings.append(("serial", {i: parts for i, cell in enumerate(cells) if (parts := _serial(cell))}))
    return sorted(readings, key=lambda reading: -len(reading[1]))


def holds_dates(column: Column, unit: str | None) -> bool:
    if unit is not None:
        return unit not in TIME_UNITS
    cells = pc.replace_substring_regex(column.sample(50).text, _TIME_OF_DAY, "").to_pylist()
    return 2 * len({index for _, read in _readings(cells, None, 2000) for index in read}) > len(cells)


def _settle(cells: list[str], column: Column, term: str, options: Options, first_year: int) -> dict[int, Parts]:
    """Read each cell by the layout that fits most cells, unless a rival fits a cell that it does not, or as many."""
    dates: dict[int, Parts] = {}
    readings = _readings(cells, options.units.get(term), first_year)
    for rank, (example, read) in enumerate(readings):
        fresh = read.keys() - dates.keys()
        for rival, other in readings[rank + 1 :]:
            disputed = [index for index in fresh & other.keys() if read[index] != other[index]]
            if disputed and not other.keys() < read.keys():
                choices = " or ".join(f'units={{"{term}": "{name}"}}' for name in (example, rival))
                raise options.error(
                    f"{show(column.name)} has dates like {show(cells[min(disputed)])}, which can be read in two ways, "
                    f"and its other rows do not settle which. Pass {choices}."
                )
        dates |= {index: read[index] for index in fresh}
    return dates


def _years(parts: Parts, as_of: datetime.date) -> float:
    """Whole calendar months count as twelfths, so that five years to the day is exactly 5."""
    year, month, day = parts
    last = _last_day(year, month)
    both_last = day == last and as_of.day == _last_day(as_of.year, as_of.month)
    days = 0 if day == 0 or both_last else day - as_of.day
    return (12 * (year - as_of.year) + month - as_of.month) / 12 + days / TIME_UNITS["days"]


def years_until(column: Column, term: str, options: Options) -> FloatArray:
    """Years from `as_of` to each date: negative for the past, NaN where there is no date."""
    if options.as_of is None:
        raise options.error(
            f'{show(column.name)} holds dates. Pass the date of the tape, as in as_of="2024-06-30", to get {term}.'
        )
    unit = options.units.get(term)
    if unit is not None and unit not in DATE_ORDERS:
        codes, cells = distinct(column.text)
        dates = {i: parts for i, cell in enumerate(cells) if (parts := _formatted(cell, unit))}
    else:
        encoded = column.text.dictionary_encode()
        days, cells = distinct(pc.replace_substring_regex(encoded.dictionary, _TIME_OF_DAY, ""))
        codes = days[encoded.indices.to_numpy()]
        dates = _settle(cells, column, term, options, options.as_of.year - (80 if term == "age" else 20))
    return np.array([_years(dates[i], options.as_of) if i in dates else np.nan for i in range(len(cells))])[codes]
