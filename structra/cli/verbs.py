"""The subcommands that compute. Each refuses what it can, calls a `DealFile`'s method, and returns the text."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from structra.cli.outputs import SUFFIXES, Outcome, Outputs
from structra.cli.progress import progress
from structra.deals.graph import deals_in_order
from structra.engine.streams import resolve_seed
from structra.errors import StructraError
from structra.io import results
from structra.io.deal_file.document import DealFile, arguments, check_verb, named_deals
from structra.io.deal_file.own_types import Types
from structra.io.deal_file.reader import read_deal_file
from structra.io.deal_file.settings import EXAMPLES
from structra.io.deal_file.writer import file_contents
from structra.report import terminal
from structra.report.equity import equities, equity_returns
from structra.report.tables import run_settings
from structra.version import __version__

_ASSUMPTIONS = ("model", "measure", "curve", "scenarios", "seed", "method", "discount", "settlement", "running")


def read(path: Path, types: Types, outputs: Outputs | None = None) -> DealFile:
    with progress("Reading"):
        file = read_deal_file(path, types=types)
    if outputs:
        outputs.protect(file.sources)
    return file


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _settings(file: DealFile, given: Mapping[str, Any]) -> dict[str, Any]:
    """A verb's arguments as plain data, for the record."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return value if isinstance(value, str | int | float) else str(value)

    return {"deals": ", ".join(deal.name for deal in file.deals), **plain(given), "version": __version__}


def _labelled(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that a report does not learn from the table itself."""
    return {name.capitalize(): value for name, value in given.items() if name in _ASSUMPTIONS}


def _report(file: DealFile, result: Any, **parts: Any) -> dict[str, Any]:
    return {"result": result, "level": file.level, "rating_scale": file.rating_scale, **parts}


def run(
    path: Path, types: Types, outputs: list[Path], table: str, workers: int | None, all_nodes: bool, **options: Any
) -> str:
    written, changes = Outputs(outputs, table), _given(options)
    file = attrs.evolve(read(path, types, written), **changes)
    if written.ending(".xlsx"):
        results.check_flows_fit_a_sheet(deals_in_order(file.deals), file.track)
    if table == "returns" and not equities(deals_in_order(file.deals), file.track):
        raise StructraError("--table: no tracked tranche is paid excess interest, so none has returns. Leave it out.")
    parts, is_reported = {}, bool(written.ending(".html"))
    file = attrs.evolve(file, seed=resolve_seed("run", file.seed))  # One for the run and its stress.
    if is_reported and file.stress_settings:
        check_verb(file, "stress", **changes)
    if is_reported and file.capital_settings:
        parts["capital"] = file.capital()
    with progress("Simulating"):
        result = file.simulate(workers=workers)
        summary = result.summary(file.level)
        shown = terminal.riskiest(file.deals, summary["expected_loss"], all_nodes)
        is_saved = table == "returns" or written.ending(".json") or written.ending(".xlsx")
        returns = equity_returns(result, set(result.nodes if is_saved else shown), workers)
    tables = {"summary": summary.reset_index, "cash_flows": lambda: results.flows_table(result.flows)}
    if len(returns):
        tables["returns"] = returns.reset_index
    if is_reported and file.stress_settings:
        with progress("Stressing"):
            parts["stress"] = file.stress(workers=workers, **changes)
    outcome = Outcome(
        text=terminal.summary_text(result, summary, file.level, shown, returns),
        settings=run_settings(result) | {"level": file.level},
        tables=tables,
        sheets={"cash_flows": "mean cash flows"},
        in_json=tuple(name for name in tables if name != "cash_flows"),
        report=_report(file, result, workers=workers, **parts),
    )
    return written.write(outcome)


def project(path: Path, types: Types, outputs: list[Path], table: str, all_nodes: bool) -> str:
    written = Outputs(outputs, table)
    file = read(path, types, written)
    if table in ("decrement", "lives") and file.decrement_settings is None:
        raise StructraError(f"--table: {table} needs [decrement] in the file. Add it, with {EXAMPLES['decrement']}.")
    if written.ending(".xlsx"):
        results.check_flows_fit_a_sheet(deals_in_order(file.deals), None)
    with progress("Projecting"):
        flows = file.project()
        decrement = file.decrement_table() if file.decrement_settings else {}
    given, summary = arguments(file, "project", {}), flows.summary()
    tables = {"summary": summary.reset_index, "cash_flows": lambda: results.flows_table(flows)}
    tables["ledger"] = lambda: flows.ledger
    if decrement:
        tables["decrement"] = lambda: results.by_speed({name: each.balances for name, each in decrement.items()})
        tables["lives"] = lambda: results.by_speed({name: each.lives for name, each in decrement.items()})
    text = terminal.projection_text(file.deals, summary, given, all_nodes)
    outcome = Outcome(
        text="\n\n".join(
            [text, *terminal.decrement_texts(decrement, file.decrement_settings or {}, summary, all_nodes)]
        ),
        settings=_settings(file, given | ({"decrement_settings": file.decrement_settings} if decrement else {})),
        tables=tables,
        report=_report(file, flows, decrement=decrement or None, assumptions=_labelled(given)),
    )
    return written.write(outcome)


def price(path: Path, types: Types, outputs: list[Path], workers: int | None, all_nodes: bool, **options: Any) -> str:
    written, changes = Outputs(outputs), _given(options)
    file = read(path, types, written)
    file = attrs.evolve(file, seed=resolve_seed("price", file.seed))
    given = {"method": "exact", "settlement": "mid_period"} | arguments(file, "price", changes)
    if given["method"] == "simulation":
        check_verb(file, "price", **changes)
    with progress("Pricing"):
        prices = file.price(workers=workers, **changes)
    deals = named_deals(file, given.get("deal"))
    by_deal = {deal.name: prices.loc[[deal.node(item.name) for item in deal.tranches[::-1]]] for deal in deals}
    settings = _settings(file, given)
    outcome = Outcome(
        text=terminal.price_text(deals, prices, settings, all_nodes),
        settings=settings,
        tables={"summary": prices.reset_index},
        report=_report(file, deals, prices=by_deal, assumptions=_labelled(given)),
    )
    return written.write(outcome)


def stress(path: Path, types: Types, outputs: list[Path], workers: int | None, all_nodes: bool, **options: Any) -> str:
    written, changes = Outputs(outputs), _given(options)
    file = read(path, types, written)
    with progress("Stressing"):
        table = file.stress(workers=workers, **changes)
    given = arguments(file, "stress", changes) | {"seed": table.attrs["seed"]}
    settings = _settings(file, given | table.attrs)
    outcome = Outcome(
        text=terminal.stress_text(file.deals, table, settings, all_nodes),
        settings=settings,
        tables={"summary": table.reset_index},
        report=_report(file, file.deals, stress=table, level=settings["level"], assumptions=_labelled(given)),
    )
    return written.write(outcome)


def size(path: Path, types: Types, outputs: list[Path], workers: int | None, all_nodes: bool, **options: Any) -> str:
    written, changes = Outputs(outputs, suffixes=(*SUFFIXES, ".toml")), _given(options)
    file = read(path, types, written)
    given = arguments(file, "size", changes)
    for target in written.ending(".toml")[:1]:
        file_contents(file, target, types)  # What cannot be saved is refused before the search.
    with progress("Sizing"):
        sizing = file.size_tranches(workers=workers, **changes)
    settings, summary = _settings(file, given | {"seed": sizing.seed}), sizing.summary()
    outcome = Outcome(
        text=terminal.sizing_text(sizing.deals, summary, settings, all_nodes),
        settings=settings,
        tables={"summary": summary.reset_index},
        report=_report(file, sizing.deals, sizing=sizing, assumptions=_labelled(given)),
        deal_file=lambda target: file_contents(attrs.evolve(file, deals=sizing.deals), target, types),
    )
    return written.write(outcome)


def capital(path: Path, types: Types, outputs: list[Path]) -> str:
    written = Outputs(outputs)
    file = read(path, types, written)
    with progress("Working out capital"):
        table = file.capital()
    outcome = Outcome(
        text=terminal.capital_text(table),
        settings=_settings(file, arguments(file, "capital", {})),
        tables={"summary": table.reset_index},
        report=_report(file, file.deals, capital=table),
    )
    return written.write(outcome)
