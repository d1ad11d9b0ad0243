"""A graph of any size, folded into a few columns of cards."""

import collections
from collections.abc import Hashable, Sequence
from typing import final

import attrs

from structra.deals.deal import Deal

MAX_COLUMNS = 4
MAX_CARDS = 4
MAX_ROWS = 9


@final
@attrs.frozen(eq=False)
class Card:
    """One deal, or several drawn as one. Each row has a label and the `(deal, position of a tranche)` that it shows."""

    deals: list[Deal]
    rows: list[tuple[str, list[tuple[Deal, int]]]]


def layers(deals: Sequence[Deal]) -> list[list[Deal]]:
    """Deals given in topological order, grouped by how many layers lie beneath them."""
    depth: dict[str, int] = {}
    grouped = collections.defaultdict(list)
    for deal in deals:
        depth[deal.name] = max((depth[holding.deal.name] + 1 for holding in deal.pool.holdings), default=0)
        grouped[depth[deal.name]].append(deal)
    return [grouped[layer] for layer in range(len(grouped))]


def fold(deals: Sequence[Deal]) -> list[list[Card]]:
    """A column for each layer. In a crowded one, deals with the same tranches and the same holders share a card."""
    columns = [[[deal] for deal in layer] for layer in layers(deals)]
    if len(columns) > MAX_COLUMNS:
        middle = [deal for column in columns[1 : 2 - MAX_COLUMNS] for (deal,) in column]
        columns[1 : 2 - MAX_COLUMNS] = [[middle]]
    holders: dict[str, set[Hashable]] = collections.defaultdict(set)
    folded = []
    for column in reversed(columns):
        cards = [_card(group) for group in _merge(column, holders)]
        for card in cards:
            for holding in (holding for deal in card.deals for holding in deal.pool.holdings):
                holders[holding.deal.name].add((holding.tranche, card))
        folded.append(cards)
    return folded[::-1]


def _names(deal: Deal) -> tuple[str, ...]:
    return tuple(tranche.name for tranche in deal.tranches)


def _merge(groups: list[list[Deal]], holders: dict[str, set[Hashable]]) -> list[list[Deal]]:
    for by_holders in (True, False):
        if len(groups) > MAX_CARDS:
            alike: dict[Hashable, list[Deal]] = collections.defaultdict(list)
            for group in groups:
                alike[_names(group[0]), frozenset(holders[group[0].name] if by_holders else ())] += group
            groups = list(alike.values())
    if len(groups) <= MAX_CARDS:
        return groups
    groups.sort(key=lambda group: -sum(deal.pool.balance for deal in group))
    return [*groups[: MAX_CARDS - 1], [deal for group in groups[MAX_CARDS - 1 :] for deal in group]]


def _card(deals: list[Deal]) -> Card:
    names = _names(deals[0])
    if any(_names(deal) != names for deal in deals):
        return Card(deals, [("all tranches", [(deal, at) for deal in deals for at in range(len(deal.tranches))])])
    rows = [(name, [(deal, at) for deal in deals]) for at, name in enumerate(names)]
    if len(rows) > MAX_ROWS:
        hidden = slice(MAX_ROWS // 2, -(MAX_ROWS // 2))
        rows[hidden] = [(f"{len(rows[hidden])} more", [tranche for _, row in rows[hidden] for tranche in row])]
    return Card(deals, rows)
