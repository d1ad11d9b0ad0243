"""The haircut on a pool's excess of Caa loans. The waterfall applies it, and the engine says how many there are."""

import abc
from typing import TYPE_CHECKING, final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.purchases import Buying, Purchase
from structra.deals.table import LoanTable
from structra.errors import StructraError, show, warn
from structra.market.notches import MOODYS_NOTCHES, nearest_grade, notch_of
from structra.market.transitions import TRANSITIONS, TransitionMatrix
from structra.validators import FRACTION, NAME, Instance, Range

if TYPE_CHECKING:
    from structra.deals.deal import Deal

_OWNER = "CaaHaircut"
_PRICE = Range(0, 1, "it must be a fraction of par, above 0 and at most 1: write 70 as 0.7.", "(]")


@final
@attrs.frozen
class CaaHaircut:
    """In a coverage test, loans rated Caa count at `price` where they exceed `limit` of the performing par.

    The test sees the share that is expected to be Caa given the scenario's factors. No loan's rating is drawn.

    Attributes:
        transitions: How ratings move. Every loan, bought ones too, needs a `rating` that has a row in it.
        limit: The share of the performing par that may be Caa and still count at par.
        price: The market value of the excess, as a fraction of par.
        rating: The best rating that counts as Caa; on a lender's own scale, one of its grades.
    """

    transitions: TransitionMatrix = attrs.field(validator=TRANSITIONS)
    limit: float = attrs.field(default=0.075, kw_only=True, validator=FRACTION)
    price: float = attrs.field(default=0.7, kw_only=True, validator=_PRICE)
    rating: str = attrs.field(default="Caa1", kw_only=True, validator=NAME)

    def __attrs_post_init__(self) -> None:
        states, notch = self.transitions.states, notch_of(self.rating)
        if (state := states[self.first_row]) == states[-1]:
            raise StructraError(f"{_OWNER}: rating is {show(self.rating)}, which is default. Give one above it.")
        if self.rating != state and notch and nearest_grade(MOODYS_NOTCHES[notch - 1], states[:-1]) == state:
            raise StructraError(
                f'{_OWNER}: rating is {show(self.rating)}, but the matrix has better notches in its row "{state}" too. '
                f'Give rating="{state}" to count them all, or a matrix of notches.'
            )
        for field in (field for field in ("limit", "price") if getattr(self, field) == 1):
            warn(f"{_OWNER}: {field} is 1, so nothing is ever cut. Lower it, or leave the haircut out.")

    @property
    def first_row(self) -> int:
        """Where the ratings that count as Caa begin among the matrix's states."""
        return int(self.transitions.rows_of(_OWNER, [self.rating])[0])

    def rows(self, owner: str, loans: LoanTable, bought: bool = False) -> IntArray:
        """Each loan's row of the matrix."""
        owner = f"{owner}, whose haircut follows ratings"

        def name(row: int) -> str:
            return "a loan that it buys" if bought else f"the loan at position {row}"

        for row in np.flatnonzero(~loans.rating.given)[:1]:
            raise StructraError(f"{owner}: {name(row)} has no rating. Give every loan one.")
        rows = self.transitions.rows_of(owner, loans.rating.values)[loans.rating.codes]
        for row in np.flatnonzero(rows == len(self.transitions.states) - 1)[:1]:
            raise StructraError(
                f"{owner}: {name(row)} is rated {show(loans.rating[row])}, which is default, but it counts as "
                "performing until its curve defaults. Rate it C, or leave it out."
            )
        return rows

    def check(self, deal: "Deal", buying: Buying) -> None:
        """Refuse a pool whose ratings cannot be followed."""
        owner = f'Deal "{deal.name}"'
        for holding in deal.pool.holdings[:1]:
            raise StructraError(
                f'{owner}: its haircut follows ratings, but it holds the tranche "{holding.node}", whose rating no '
                "transition matrix moves. Leave the haircut out."
            )
        self.rows(owner, deal.pool.loans)
        if buying:
            self.rows(owner, LoanTable.of([loan for loan, _ in buying.purchases]), bought=True)

    def chances(self, ages: FloatArray) -> FloatArray:
        """(rows, ages): the chance of being Caa, for a borrower who has not defaulted."""
        alive = self.transitions.at(ages)[:, :-1, :-1]
        caa, total = alive[..., self.first_row :].sum(axis=-1), alive.sum(axis=-1)
        return np.minimum(np.divide(caa, total, out=np.ones_like(caa), where=total > 0), 1).T


HAIRCUT = Instance(CaaHaircut, "a CaaHaircut, such as steps.CaaHaircut(matrix)")


class Downgrades(abc.ABC):
    """The share of the performing par that is Caa, in a chunk of scenarios. Nothing is worked out until it is asked."""

    @property
    def arrays(self) -> list[FloatArray]:
        """What it keeps in memory for each period and scenario."""
        return []

    @abc.abstractmethod
    def of_first_loans(self, haircut: CaaHaircut) -> FloatArray:
        """(periods, scenarios or 1), at each period's end."""

    @abc.abstractmethod
    def of_vintage(self, haircut: CaaHaircut, purchase: Purchase, row: int, periods: int) -> FloatArray:
        """(periods + 1, scenarios or 1), from the end of the row in which it is bought."""


@final
@attrs.frozen(eq=False)
class StatedDowngrades(Downgrades):
    """One share for all loans in each period: (periods, 1)."""

    shares: FloatArray

    def of_first_loans(self, haircut: CaaHaircut) -> FloatArray:
        return self.shares

    def of_vintage(self, haircut: CaaHaircut, purchase: Purchase, row: int, periods: int) -> FloatArray:
        return self.shares[row : row + periods + 1]
