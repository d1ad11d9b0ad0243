"""Rating transition matrices, over any number of years."""

import functools
import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray, IntArray, frozen
from structra.errors import StructraError, show, suggest, warn
from structra.market.notches import bare_rating, grade_notch, is_default, nearest_grade
from structra.validators import FRACTION, NAME, YEARS, Instance

_OWNER = "TransitionMatrix"
_WITHDRAWN = {"nr", "n.r.", "wr", "wd", "withdrawn", "not rated"}
# How far from 1 rounding may leave a row's total: a row of 21 notches printed to 0.1% is seldom further.
ROUNDING = 0.005


def _as_rows(table: Any) -> dict[str, dict[str, float]]:
    """The checked matrix, with a row and a column for each state. Default is last, and each row adds up to 1."""
    rows = _named_rows(table)
    columns = list(dict.fromkeys(itertools.chain(*rows.values())))
    withdrawn = [name for name in columns if name.lower() in _WITHDRAWN]
    default = _default_state([name for name in columns if name not in withdrawn], rows)
    states = [*(name for name in rows if name != default and name not in withdrawn), default]
    if len(states) < 2:
        raise StructraError(f"{_OWNER}: it has no row but default's. Give a row for each rating.")
    matrix = np.eye(len(states))
    for place, name in enumerate(states):
        if name not in rows:
            continue
        row, total = rows[name], sum(rows[name].values())
        if abs(total - 1) > ROUNDING + 1e-12:
            raise StructraError(
                f'{_OWNER}: the row of "{name}" adds up to {total:.4%}, which is further from 100% than rounding. '
                "Correct it. Each row is a rating today, and each column a rating a year later."
            )
        rated = 1 - sum(row.get(each, 0.0) for each in withdrawn)
        moves = np.array([row.get(state, 0.0) * (state != name) for state in states]) / max(rated, 1e-300)
        if not rated or moves.sum() > 1 + ROUNDING or (name == default and moves.any()):
            fault = "leaves default, which must be final" if name == default else "is all withdrawn ratings"
            raise StructraError(f'{_OWNER}: the row of "{name}" {fault}. Correct it, or leave it out.')
        # The diagonal takes the rounding, so that the chances of default and of a change stay as they were printed.
        matrix[place] = moves / max(moves.sum(), 1)
        matrix[place, place] = max(1 - moves.sum(), 0)
    _check_order(states[:-1], matrix[:-1, -1])
    if any(row.get(name) for row in rows.values() for name in withdrawn):
        warn(
            f'{_OWNER}: the column "{withdrawn[0]}" is withdrawn ratings, so each row\'s share of it is spread over '
            "the other states in proportion. To treat them another way, take the column out first."
        )
    return {name: dict(zip(states, row, strict=True)) for name, row in zip(states, matrix.tolist(), strict=True)}


def _named_rows(table: Any) -> dict[str, dict[str, float]]:
    if isinstance(table, pd.DataFrame):
        for labels in (table.index, table.columns):
            for name in labels[labels.duplicated()][:1]:
                raise StructraError(f"{_OWNER}: the rating {show(name)} is listed twice. Keep one.")
        table = table.to_dict("index")
    wanted = 'a DataFrame with the ratings as its index, or a mapping like {"A": {"A": 0.99, "D": 0.01}}'
    mapping, rows = Instance(Mapping, wanted), dict[str, dict[str, float]]()
    for name, row in mapping.check(_OWNER, "one_year", table).items():
        NAME.check(_OWNER, "a row's rating", name)
        rows[name] = {
            NAME.check(_OWNER, "a column's rating", end): FRACTION.check(_OWNER, f'"{name}" to "{end}"', value)
            for end, value in mapping.check(_OWNER, f'the row of "{name}"', row).items()
        }
    return rows


def _default_state(columns: list[str], rows: Mapping[str, Mapping[str, float]]) -> str:
    named = [name for name in columns if is_default(name)]
    # On a lender's own scale, "D" may be a grade like any other, which borrowers can leave.
    ends = [name for name in columns if name not in rows or (name in named and rows[name].get(name) == 1)] or named
    if len(ends) != 1 or (not is_default(ends[0]) and grade_notch(ends[0]) is not None):
        found = f"the columns {show(ends)} have no row, or are default" if ends else "no column is default"
        raise StructraError(
            f'{_OWNER}: {found}. Give a row and a column for each rating, spelled alike, and one more column, "D", '
            "for default."
        )
    return ends[0]


def _check_order(ratings: list[str], defaults: FloatArray) -> None:
    notches: list[Any] = [grade_notch(name) for name in ratings]
    if None in notches:
        wrong = [(0, -1)] * bool(defaults[0] > defaults[-1])
    else:
        wrong = [(place, place + 1) for place in np.flatnonzero(np.diff(notches) < 0).tolist()]
    for first, second in wrong[:1]:
        raise StructraError(
            f'{_OWNER}: "{ratings[first]}" comes before "{ratings[second]}", which is better. List the rows best first.'
        )


@final
@attrs.frozen(repr=False)
class TransitionMatrix:
    """The probabilities, as fractions, that a borrower of each rating has each other rating a year later.

    A row may miss 1 by up to 0.005 of rounding, which its diagonal takes. A column of withdrawn ratings, `"NR"` or
    `"WR"`, is spread over the others, with a warning.

    Attributes:
        one_year: A DataFrame, or `{rating today: {rating in a year: probability}}`, with the rows best first.
            Default is the column that has no row, or the one named `"D"` or `"Default"`.
    """

    one_year: dict[str, dict[str, float]] = attrs.field(converter=_as_rows, hash=False)

    @property
    def states(self) -> tuple[str, ...]:
        """The ratings, best first, and then default."""
        return tuple(self.one_year)

    def over(self, years: float) -> pd.DataFrame:
        """The matrix over any number of `years`: a row for each state today, and a column for each state then.

        Whole years are powers of `one_year`. Part of a year follows `generator`, with each entry scaled so that the
        year ends on `one_year`. Where that fails, or there is no generator, moves grow in a straight line through the
        year.
        """
        return self._frame(self.at(np.array([YEARS.check(_OWNER, "years", years)]))[0])

    def probabilities(self, ratings: Iterable[str], years: float) -> pd.DataFrame:
        """A row for each of `ratings`, with its probability of being in each state after `years`.

        A rating may be in any agency's symbols. On a matrix of letter grades a notch takes its letter's row, so B1 and
        B- both move as B, and what is below a last row of CCC takes that row. The index gives each `rating` and the
        state that it is `read_as`.
        """
        labels = ratings if isinstance(ratings, pd.Series | pd.Index | np.ndarray) else None
        if labels is None:
            listed = isinstance(ratings, Iterable) and not isinstance(ratings, str)
            labels = np.fromiter(ratings if listed else [ratings], dtype=object)
        codes, distinct = pd.factorize(np.asarray(labels, dtype=object).ravel(), use_na_sentinel=False)
        rows = self.rows_of(_OWNER, distinct)[codes]
        index = pd.MultiIndex([distinct, self.states], [codes, rows], names=["rating", "read_as"])
        table = self.over(years)
        return pd.DataFrame(table.to_numpy()[rows], index, table.columns)

    @property
    def generator(self) -> pd.DataFrame:
        """The yearly intensities of moves: the matrix's logarithm, with any negative ones moved onto the diagonal.

        That is Israel, Rosenthal and Wei's repair. A matrix that has no real logarithm is refused.
        """
        if self._generator is None:
            raise StructraError(
                f"{_OWNER}: it has no real logarithm, and so no generator. Use over(years), which needs none."
            )
        return self._frame(self._generator.copy())

    def rows_of(self, owner: str, ratings: Iterable[Any]) -> IntArray:
        """Each rating's place among `states`."""
        rows = []
        for rating in ratings:
            if (state := self._state_of(NAME.check(owner, "a rating", rating))) is None:
                raise StructraError(
                    f"{owner}: the rating {show(rating)} has no row in the transition matrix. "
                    f"{suggest(rating, self.states)}"
                )
            rows.append(self.states.index(state))
        return np.array(rows, dtype=np.int64)

    def at(self, times: FloatArray) -> FloatArray:
        """`over` each of `times`, as (times, states, states)."""
        whole, position = np.unique(np.floor(times + 1e-9).astype(int), return_inverse=True)
        powers = np.array([np.linalg.matrix_power(self._matrix, years) for years in whole])[position]
        parts = times - whole[position]
        if (inside := parts > 1e-9).any():
            powers[inside] = powers[inside] @ self._within_a_year(parts[inside], self._corrections)
        return np.clip(powers, 0, 1)

    def _state_of(self, rating: str) -> str | None:
        for spelling in (rating, bare_rating(rating)):
            if spelling in self.one_year:
                return spelling
        return self.states[-1] if is_default(rating) else nearest_grade(rating, self.states[:-1])

    def _frame(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self.states, name="from"), pd.Index(self.states, name="to"))

    @functools.cached_property
    def _matrix(self) -> FloatArray:
        return frozen(np.array([list(row.values()) for row in self.one_year.values()]))

    @functools.cached_property
    def _generator(self) -> FloatArray | None:
        from scipy import linalg

        roots = np.linalg.eigvals(self._matrix)
        if ((roots.real < 1e-9) & (np.abs(roots.imag) < 1e-6)).any():
            return None
        with warnings.catch_warnings(action="ignore"):  # Of an inexact logarithm, which `_corrections` makes good.
            return _with_diagonal(np.maximum(linalg.logm(self._matrix).real, 0), 0.0)

    @functools.cached_property
    def _corrections(self) -> FloatArray | None:
        """The matrix over the generator's year, entry by entry: 1 if it needed no repair. None if it cannot serve."""
        from scipy import linalg

        if self._generator is None:
            return None
        year = linalg.expm(self._generator)
        ratios = np.divide(self._matrix, year, out=np.zeros(year.shape), where=year > 1e-15)
        path = self._within_a_year(np.linspace(0, 1, 53), ratios)
        return ratios if path.min() > -1e-12 and np.allclose(path[-1], self._matrix, rtol=0, atol=1e-12) else None

    def _within_a_year(self, parts: FloatArray, corrections: FloatArray | None) -> FloatArray:
        from scipy import linalg

        parts = parts[:, None, None]
        if corrections is None or self._generator is None:
            return _with_diagonal(parts * self._matrix, 1.0)
        return _with_diagonal(linalg.expm(parts * self._generator) * corrections, 1.0)

    def __repr__(self) -> str:
        return f"TransitionMatrix({', '.join(self.states)})"

    def _repr_html_(self) -> str:
        return self.over(1).to_html()


def _with_diagonal(moves: FloatArray, total: float) -> FloatArray:
    """With the diagonal that makes each row add up to `total`."""
    identity = np.eye(moves.shape[-1])
    moves = moves * (1 - identity)
    return moves + identity * (total - moves.sum(axis=-1, keepdims=True))


TRANSITIONS = Instance(TransitionMatrix, "a TransitionMatrix")
