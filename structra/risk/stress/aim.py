"""Which loans each part of a case reaches. An aim that misses is refused, and a change that is idle is warned of."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import BoolArray
from structra.deals.columns import Coded
from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order
from structra.deals.table import LoanTable
from structra.engine.assumptions import check_group_names
from structra.engine.plan import Plan
from structra.errors import StructraError, show, suggest, warn
from structra.market.notches import bare_rating, notch_of
from structra.risk.stress.case import AIMS, Stress, changes, given

# The field of a later part of a case that wipes out each field of an earlier one.
_REPLACED_BY = {
    "curve": ("curve",),
    "hazard_multiplier": ("curve",),
    "recovery": ("recovery",),
    "recovery_multiplier": ("recovery",),
    "prepayment": ("prepayment",),
    "prepayment_multiplier": ("prepayment",),
    "model": ("model",),
    "correlation": ("model", "correlation"),
}


@final
@attrs.frozen(eq=False)
class Aim:
    """One `Stress`, resolved on a graph.

    Attributes:
        obligors: Those that it reaches through some of their loans but not all.
        groups: The loan groups whose speed it changes, by their deal's name and their own.
    """

    stress: Stress
    obligors: frozenset[Any] = frozenset()
    groups: frozenset[tuple[str, str]] = frozenset()

    def rows(self, deal: Deal, loans: LoanTable) -> BoolArray:
        """Which of these loans, which the deal owns or buys, match the aim."""
        stress = self.stress
        rows = np.full(len(loans), stress.pool is None or any(_is_named(deal, name) for name in stress.pool))
        for aim, names in given(stress, "sector", "rating").items():
            rows &= _where(getattr(loans, aim), lambda label, aim=aim, names=names: _matches(aim, label, names))  # type: ignore[misc]
        return rows

    def rows_at_risk(self, deal: Deal, loans: LoanTable) -> BoolArray:
        """`rows`, with those borrowers' other loans: a borrower has one curve."""
        rows = self.rows(deal, loans)
        return rows | _where(loans.obligor, self.obligors.__contains__) if self.obligors else rows


def loan_books(plan: Plan) -> dict[Deal, LoanTable]:
    """For each deal that lends, its loans and then one of each kind that it buys, under the plan's measure."""
    books = {}
    for deal in (deal for deal in plan.deals if deal.loan_groups or deal.buying):
        tables = deal.pool.loans, LoanTable.of([loan for loan, _ in deal.buying.purchases])
        books[deal] = LoanTable.concatenate([plan.risk(deal, loans) for loans in tables if len(loans)])
    return books


def aim_case(
    label: str, deals: Sequence[Deal], books: dict[Deal, LoanTable], case: Sequence[Stress]
) -> tuple[Aim, ...]:
    """Resolve each part of the case that `label` names, on a whole graph and its `loan_books`."""
    aims = []
    for stress in case:
        aim = Aim(stress)
        if given(stress, *AIMS):
            _check_names(label, deals, books, stress)
            if not any(aim.rows(*book).any() for book in books.items()):
                raise StructraError(f"No loan matches its {' and its '.join(given(stress, *AIMS))} at once. Widen one.")
            if not changes(stress):
                warn(f"{label} has {show(stress)}, which aims at loans but changes nothing. Give it a change.")
            if given(stress, "curve", "hazard_multiplier"):
                aim = attrs.evolve(aim, obligors=_split_obligors(label, books, aim))
        if given(stress, "prepayment", "prepayment_multiplier"):
            aim = attrs.evolve(aim, groups=_whole_groups(label, books, aim))
        aims.append(aim)
    _question_order(label, books, aims)
    return tuple(aims)


def _is_named(deal: Deal, name: str) -> bool:
    return name in (deal.name, deal.node("pool"))


def _matches(aim: str, label: str, names: Sequence[str]) -> bool:
    return label in names or (aim == "rating" and bare_rating(label) in names)


def _where(labels: Coded, test: Callable[[Any], bool]) -> BoolArray:
    return np.array([*map(test, labels.values), False])[labels.codes]


def _check_names(label: str, deals: Sequence[Deal], books: dict[Deal, LoanTable], stress: Stress) -> None:
    for name in stress.pool or ():
        named = [deal for deal in deals if _is_named(deal, name)]
        if not named:
            raise StructraError(
                f"pool names {show(name)}, which is no deal. {suggest(name, (it.name for it in books))}"
            )
        if not any(deal in books for deal in named):
            beneath = [deal.name for deal in deals_in_order(named) if deal in books]
            raise StructraError(f"pool names {show(name)}, which holds only tranches. Aim beneath it: {show(beneath)}.")
    for aim, names in given(stress, "sector", "rating").items():
        known = dict.fromkeys(value for loans in books.values() for value in getattr(loans, aim).values)
        for name in names:
            if not any(_matches(aim, value, [name]) for value in known):
                raise StructraError(f"{aim} names {show(name)}, which no loan has. {suggest(name, known)}")
        notches = {notch_of(name) for name in names if aim == "rating"} - {None}
        if missed := [it for it in known if notches and notch_of(it) in notches and not _matches(aim, it, names)]:
            warn(
                f"{label} aims at the rating {show(list(names))} as it is written, and leaves out the loans rated "
                f"{show(missed)}, which is the same notch. List those too."
            )


def _split_obligors(label: str, books: dict[Deal, LoanTable], aim: Aim) -> frozenset[Any]:
    inside = {name for deal, loans in books.items() for name in loans.obligor.take(aim.rows(deal, loans)).values}
    outside = [name for deal, loans in books.items() for name in loans.obligor.take(~aim.rows(deal, loans)).values]
    split = list(dict.fromkeys(name for name in outside if name in inside))
    if split:
        who = f"the obligor {show(split[0])}" + f" and {len(split) - 1:,} more" * (len(split) > 1)
        warn(
            f"{label} aims at only some of the loans of {who}. A borrower's loans default together, so its others take "
            "the stressed curve too. Widen the aim to match."
        )
    return frozenset(split)


def _whole_groups(label: str, books: dict[Deal, LoanTable], aim: Aim) -> frozenset[tuple[str, str]]:
    speed, groups = aim.stress.prepayment, []
    for deal, loans in books.items():
        rows, first = aim.rows(deal, loans), len(deal.pool.loans)
        if not deal.loan_groups and rows.any():
            warn(f'{label} leaves the loans that deal "{deal.name}" buys as they are: it has no loan group to prepay.')
        for group in deal.loan_groups:
            if isinstance(speed, Mapping) and group.name not in speed and aim.stress.prepayment_multiplier == 1:
                continue
            bought = [first + at for at, it in enumerate(deal.buying.purchases) if it.group in (None, group.name)]
            members = np.append(rows[group.rows], rows[bought])
            if members.all():
                groups.append((deal.name, group.name))
            elif members.any():
                raise StructraError(
                    f'It aims at only some of the loans that group "{group.name}" of deal "{deal.name}" holds or buys, '
                    "and a group has one speed. Make them a loan group of their own, as in "
                    'Pool(pool.split("sector").values()), or aim at the whole pool.'
                )
    check_group_names(label, speed, [name for _, name in groups])
    return frozenset(groups)


def _question_order(label: str, books: dict[Deal, LoanTable], aims: Sequence[Aim]) -> None:
    """Warn of a change that later parts replace wherever it acts."""

    def reach(aim: Aim, field: str) -> BoolArray:
        if field.startswith("prepayment"):
            named = getattr(aim.stress, field)
            keys = [(deal.name, group.name) for deal in books for group in deal.loan_groups]
            return np.array([key in aim.groups and (not isinstance(named, Mapping) or key[1] in named) for key in keys])
        rows = aim.rows_at_risk if "curve" in _REPLACED_BY[field] else aim.rows
        return np.concatenate([rows(*book) for book in books.items()])

    for place, aim in enumerate(aims):
        for field in given(aim.stress, *_REPLACED_BY):
            later = [reach(it, name) for it in aims[place + 1 :] for name in given(it.stress, *_REPLACED_BY[field])]
            if later and not (reach(aim, field) & ~np.any(later, axis=0)).any():
                warn(
                    f"{label} has {show(aim.stress)}, but a later part replaces all that its {field} does. "
                    "Put it last, or leave it out."
                )
