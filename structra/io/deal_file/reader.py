"""From a file's tables to its graph. All counts are checked before any pool is built."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, final

import attrs
import networkx as nx
import numpy as np

from structra.deals.deal import Deal, synthetic_terms
from structra.deals.graph import MAX_DEPTH, node_balances
from structra.deals.pool import MAX_LOANS, Assets, Pool
from structra.deals.table import LoanTable
from structra.deals.tranche import Holding
from structra.errors import StructraError, show, suggest, warn
from structra.io.deal_file import sources, syntax
from structra.io.deal_file.converter import Reader
from structra.io.deal_file.document import DealFile
from structra.io.deal_file.layout import DEAL_TERMS, MAX_DEALS, MAX_HOLDINGS, POOL_KEYS, FileTable, ScaleTable
from structra.io.deal_file.mistakes import Mistake, at, item_place
from structra.io.deal_file.own_types import OwnTypes, Types
from structra.io.deal_file.settings import spread_over_copies
from structra.io.deal_file.sources import Sources
from structra.io.deal_file.verb_tables import VERBS
from structra.io.tape.extras import unread_pool_terms
from structra.market.rates import RateIndex
from structra.output import PATH
from structra.validators import NAME, Whole

_SOURCES = ("loans", "loan_file", "tape")
# Under this key, a group's table keeps the loans that it takes from a tape.
_TAPED = "taped loans"
_NEEDS = {"where": "tape", "split_by": "tape"}
_EXCLUDES = (
    ("points", "tranches"),
    ("points", "waterfall"),
    ("copies", "split_by"),
    *(("groups", key) for key in _SOURCES),
)


@final
@attrs.frozen(eq=False)
class _Entry:
    """One `[[deals]]` table, and the deals that it makes, each with its loans from a tape, if any."""

    place: str
    table: dict[str, Any]
    deals: Mapping[str, LoanTable | None]


def read_deal_file(path: str | os.PathLike[str], *, types: Types = ()) -> DealFile:
    """Read a TOML deal file, and the tapes that it names. Nothing in it is ever run as code.

    A mistake is a `StructraError` that gives its place in the file, such as `deals["cdo"].tranches["senior"]`.

    Args:
        path: The file. Paths inside it are relative to its folder.
        types: Your own attrs classes, or modules that hold them. The file may then give a class's name as a `type`,
            and its fields as keys: `model = { type = "Clayton", theta = 0.2 }`.
    """
    path = Path(PATH.check("read_deal_file", "path", path)).expanduser()
    reader = Reader(OwnTypes.of("read_deal_file", types))
    try:
        with at(""):
            return _read(path, reader)
    except Mistake as mistake:
        place = f", at {mistake.place.lstrip('.')}" if mistake.place else ""
        raise StructraError(f"Deal file {show(path.name)}{place}: {mistake}") from None


def _read(path: Path, reader: Reader) -> DealFile:
    data = syntax.parse(path)
    with at(".rates"):
        reader.rates = reader.read(data.pop("rates", {}), dict[str, RateIndex])
    files = Sources(path.parent, reader, {}, [path])
    reader.locate = files.locate
    with at(".rating_scales"):
        scales = reader.read(data.pop("rating_scales", {}), dict[str, ScaleTable])
        reader.scales = {name: files.rating_scale(name, table) for name, table in scales.items()}
    file = reader.read(data, FileTable)
    if not file["deals"]:
        raise Mistake("it has no deals. Add a [[deals]] table.")
    files.tapes = file.get("tapes", {})
    entries = _entries(file["deals"], files)
    names = _names(entries)
    holdings = _holdings(entries, names)
    deals: dict[str, Deal] = {}
    for entry in _in_order(entries, holdings):
        with at(entry.place):
            deals |= _build(entry, holdings[entry], deals, files)
    _question_tapes(f"Deal file {show(path.name)}", file["deals"], files)
    held = {name for listed in holdings.values() for name, _ in listed}
    with at(".run"):
        run = file.get("run", {})
        if "deals" in run:
            roots = [deal for name in run.pop("deals") for deal in _look_up(name, names)]
        else:
            roots = [name for entry in entries for name in entry.deals if name not in held]
        if "track" in run:
            run["track"] = _tracked(run["track"], names, deals)
        if len(reader.scales) == 1:
            run.setdefault("rating_scale", *reader.scales.values())
        settings = DealFile([deals[name] for name in roots], file.get("model"), sources=tuple(files.paths), **run)
    for verb in (verb for verb in VERBS if verb in file):
        with at(f".{verb}"):
            table = spread_over_copies(verb, file[verb], names)
            if "track" in table:
                table["track"] = _tracked(table["track"], names, deals)
            change: dict[str, Any] = {f"{verb}_settings": table}
            settings = attrs.evolve(settings, **change)
    with at(".measure"):
        return attrs.evolve(settings, measure=file["measure"]) if "measure" in file else settings


def _question_tapes(owner: str, tables: list[dict[str, Any]], files: Sources) -> None:
    """Warn of a tape that no deal uses, and of a column that looks like a term which one of its deals lacks."""
    tables = [*tables, *(table | group for table in tables for group in table.get("groups", ()))]
    for name in sorted(files.tapes):
        users = [table for table in tables if table.get("tape") == name]
        if not users:
            warn(f'{owner}: no deal uses the tape "{name}". Give a deal tape = "{name}", or remove it.')
            continue
        extra = files.tape(name, users[0].get("prepayment")).extra
        for term, message in unread_pool_terms(extra, set(POOL_KEYS).intersection(*users)).items():
            warn(f'{owner}: in the tape "{name}", {message} Give each of its deals {term}, or rename the column.')


def _within(count: int, limit: int, what: str) -> int:
    if count > limit:
        raise Mistake(f"the file comes to {count:,} {what}, more than the limit of {limit:,}. Use fewer.")
    return count


def _entries(tables: list[dict[str, Any]], files: Sources) -> list[_Entry]:
    entries, deal_count, loan_count = [], 0, 0
    for position, table in enumerate(tables):
        place = f".deals{item_place(position, table)}"
        with at(place):
            _check_keys(table, files)
            copies = Whole(1, MAX_DEALS).check("Deal", "copies", table.get("copies", 1))
        tape = _taped_loans(place, table, files)
        for number, group in enumerate(table.get("groups", ())):
            within = f"{place}.groups{item_place(number, group)}"
            with at(within):
                _check_sources(group, files)
            group[_TAPED] = _taped_loans(within, {"prepayment": table.get("prepayment")} | group, files)
        with at(place):
            parts = sources.count_values(tape, table["split_by"]) if tape and "split_by" in table else 1
            deal_count = _within(deal_count + copies * parts, MAX_DEALS, "deals")
            loans = parts * _listed_loans(table, files) + (len(tape) if tape else 0) + _grouped_loans(table, files)
            loan_count = _within(loan_count + copies * loans, MAX_LOANS, "loans")
            entries.append(_Entry(place, table, _members(table, tape)))
    return entries


def _taped_loans(place: str, table: dict[str, Any], files: Sources) -> LoanTable | None:
    if "tape" not in table:
        return None
    tape = files.tape(table["tape"], table.get("prepayment"))
    with at(f"{place}.where"):
        return sources.select(tape, table.get("where", {}))


def _check_keys(table: dict[str, Any], files: Sources) -> None:
    NAME.check("Deal", "name", table["name"])
    for first, second in _EXCLUDES:
        if first in table and second in table:
            raise Mistake(f"it has both {first} and {second}. Keep one.")
    if "tranches" not in table and "points" not in table:
        raise Mistake('it has no tranches. Add, say, tranches = [{ name = "all", share = 1 }].')
    _check_sources(table, files)


def _check_sources(table: dict[str, Any], files: Sources) -> None:
    for key, needed in _NEEDS.items():
        if key in table and needed not in table:
            raise Mistake(f"it has {key} but no {needed}. Add one.")
    if not any(table.get(key) for key in (*_SOURCES, "holdings", "groups")):
        raise Mistake("it has no assets. Give it loans, a tape or holdings.")
    if "tape" in table and table["tape"] not in files.tapes:
        raise Mistake(f"[tapes] has none named {show(table['tape'])}. {suggest(table['tape'], files.tapes)}")


def _grouped_loans(table: dict[str, Any], files: Sources) -> int:
    return sum(_listed_loans(group, files) + len(group[_TAPED] or ()) for group in table.get("groups", ()))


def _listed_loans(table: dict[str, Any], files: Sources) -> int:
    count = sum(count for _, count in table.get("loans", ()))
    if "loan_file" in table:
        from structra.io.deal_file.loan_file import count_loans

        table["loan_file"] = files.locate(table["loan_file"])
        count += count_loans(table["loan_file"])
    return int(count)


def _members(table: dict[str, Any], tape: LoanTable | None) -> Mapping[str, LoanTable | None]:
    name = table["name"]
    if tape is not None and "split_by" in table:
        return {f"{name}-{value}": loans for value, loans in sources.split(tape, table["split_by"]).items()}
    if "copies" in table:
        return {f"{name}{number}": tape for number in range(1, table["copies"] + 1)}
    return {name: tape}


def _names(entries: list[_Entry]) -> dict[str, list[str]]:
    """The deals that each name means: the name of a table with copies or parts means them all."""
    names: dict[str, list[str]] = {}
    for entry in entries:
        for name, deals in ({entry.table["name"]: [*entry.deals]} | {deal: [deal] for deal in entry.deals}).items():
            if name in names:
                with at(entry.place):
                    raise Mistake(f"another deal is also named {show(name)}. Rename one.")
            names[name] = deals
    return names


def _look_up(name: str, names: dict[str, list[str]]) -> list[str]:
    if name not in names:
        raise Mistake(f"the file defines no deal {show(name)}. {suggest(name, names)}")
    return names[name]


def _holdings(entries: list[_Entry], names: dict[str, list[str]]) -> dict[_Entry, list[tuple[str, dict[str, Any]]]]:
    holdings: dict[_Entry, list[tuple[str, dict[str, Any]]]] = {entry: [] for entry in entries}
    count = 0
    for entry in entries:
        for position, holding in enumerate(entry.table.get("holdings", ())):
            with at(f"{entry.place}.holdings[{position + 1}]"):
                held = _look_up(holding.pop("deal"), names)
                count = _within(count + len(held) * len(entry.deals), MAX_HOLDINGS, "holdings")
                holdings[entry] += [(name, holding) for name in held]
    return holdings


def _in_order(entries: list[_Entry], holdings: dict[_Entry, list[tuple[str, Any]]]) -> list[_Entry]:
    """Each entry after those that it holds."""
    maker = {name: entry for entry in entries for name in entry.deals}
    graph: nx.DiGraph = nx.DiGraph()
    graph.add_nodes_from(entries)
    graph.add_edges_from((maker[name], entry) for entry in entries for name, _ in holdings[entry])
    try:
        layers = list(nx.topological_generations(graph))
    except nx.NetworkXUnfeasible:
        loops = (graph.subgraph(part) for part in nx.strongly_connected_components(graph))
        cycle = [show(edge[0].table["name"]) for edge in nx.find_cycle(next(loop for loop in loops if loop.edges))]
        chain = " is held by ".join([*cycle[:8], *["..."] * (len(cycle) > 8), cycle[0]])
        raise Mistake(f"its deals hold each other in a circle: {chain}. Remove one of these holdings.") from None
    _within(len(layers), MAX_DEPTH, "layers of deals")
    return [entry for layer in layers for entry in layer]


def _build(entry: _Entry, held: list[tuple[str, Any]], deals: dict[str, Deal], files: Sources) -> dict[str, Deal]:
    table, built = entry.table, {}
    with at(".holdings"):
        holdings = tuple(Holding(deals[name], **terms) for name, terms in held)
    groups = []
    for number, group in enumerate(table.get("groups", ())):
        with at(f".groups{item_place(number, group)}"):
            loans = _with_tape(_own_loans(group, files), group[_TAPED])
            groups.append(Pool(Assets(loans), name=group.get("name"), **_chosen(group, POOL_KEYS)))
    listed = LoanTable.concatenate([group.loans for group in groups]) if groups else _own_loans(table, files)
    for name, tape in entry.deals.items():
        assets = Assets(_with_tape(listed, tape), holdings, tuple(groups))
        pool, terms = Pool(assets, name=table.get("pool_name"), **_chosen(table, POOL_KEYS)), _chosen(table, DEAL_TERMS)
        if "points" in table:
            terms |= synthetic_terms(name, table["points"], standard="trade_date" in table)
        deal = Deal(name, pool, **terms)
        if "cumulative_loss" in table:
            with at(".cumulative_loss"):
                deal = attrs.evolve(
                    deal, pool=pool.with_loans(pool.loans.with_risk(table["cumulative_loss"].curve(deal)))
                )
        built[name] = deal
    return built


def _chosen(table: Mapping[str, Any], keys: Any) -> dict[str, Any]:
    return {key: table[key] for key in keys if key in table}


def _own_loans(table: dict[str, Any], files: Sources) -> LoanTable:
    repeated = table.get("loans", [])
    rows = np.repeat(np.arange(len(repeated)), [count for _, count in repeated] or 0)
    listed = LoanTable.of([loan for loan, _ in repeated]).take(rows)
    return LoanTable.concatenate([listed, files.loan_file(table["loan_file"])]) if "loan_file" in table else listed


def _with_tape(listed: LoanTable, tape: LoanTable | None) -> LoanTable:
    return listed if tape is None else LoanTable.concatenate([tape, listed])


def _tracked(track: list[str], names: dict[str, list[str]], deals: dict[str, Deal]) -> list[str]:
    """A deal's name stands for all its nodes."""
    nodes, tracked = node_balances(list(deals.values())), []
    for name in dict.fromkeys(track):
        if name in nodes:
            tracked.append(name)
        elif name in names:
            tracked += node_balances([deals[deal] for deal in names[name]])
        else:
            raise Mistake(f"track has {show(name)}, which is no node or deal. {suggest(name, [*nodes, *names])}")
    return tracked
