"""`simulate`: run the chunks, and gather them in order."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.deals.deal import Deal, as_deals
from structra.deals.flows import is_no_flow
from structra.deals.graph import deals_in_order, node_balances
from structra.engine.chunk import Chunk, walk_together
from structra.engine.execution import check_execution, map_chunks
from structra.engine.importance_sampling import choose_shift
from structra.engine.legal_finals import check_legal_finals
from structra.engine.plan import SCENARIOS, Plan
from structra.engine.results.cash_flows import CashFlows, as_start
from structra.engine.results.result import Scenarios, Simulation
from structra.engine.results.statistics import Histogram, estimate_from_sums
from structra.errors import StructraError, show, suggest, warn
from structra.models.default_model import DefaultModel
from structra.models.measure import MeasureChange
from structra.validators import FLAG

MAX_RESULT_NUMBERS = 2_000_000_000
# Weights are skewed, so their mean often falls a few standard errors short in a sound run.
_STRAY_ERRORS = 10


def simulate(
    deals: Deal | Sequence[Deal],
    model: DefaultModel,
    *,
    scenarios: int = 100_000,
    seed: int | None = None,
    measure: MeasureChange | None = None,
    track: str | Sequence[str] | None = None,
    summary_only: bool = False,
    start: datetime.date | str | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Simulation:
    """Draw defaults, and apply every waterfall of the graph in every scenario.

    A seed gives the same result whatever `track`, `workers` and `executor` are.

    Args:
        deals: A deal, or a list of them. A deal that several hold is simulated once.
        model: Who defaults together.
        scenarios: How many to draw.
        seed: By default a fresh one, which the result records.
        measure: Changes the loans' curves, or shifts the factors and weights the scenarios.
        track: The nodes to keep; by default all.
        summary_only: Keep histograms instead of scenarios, so that memory does not grow with `scenarios`.
            `var` and `es` are then within one basis point of their full values. Expected loss, default probability,
            the mode, and exceedance at whole basis points are unchanged. Errors leave out the spread within a bin.
            Under a discrete copula, `var_error` can be too large near a leap between states, which only the kept
            factors can place. A pool's negative loss rates, which only collateral worth more than the debt can cause,
            share the bin of no loss.
        start: Today's date, to label cash flows with dates. It changes no amount. A dated deal has its own.
        workers: Threads to use; by default all cores. With an `executor`, how many chunks it runs at once, in
            place of its own size. Two chunks for each worker are kept in flight.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run the chunks.
    """
    roots = as_deals("simulate", deals)
    start = as_start("simulate", start, roots)
    nodes = tracked_nodes("simulate", node_balances(deals_in_order(roots)), track)
    check_execution("simulate", workers, executor)
    if not FLAG.check("simulate", "summary_only", summary_only):
        remedy = "Pass summary_only=True, track fewer nodes, or draw fewer scenarios."
        check_result_size("simulate", SCENARIOS.check("simulate", "scenarios", scenarios), len(nodes) + 1, remedy)
    plan = Plan.build("simulate", roots, model, scenarios=scenarios, seed=seed, measure=measure)
    check_legal_finals("simulate", roots)
    return run_plan(choose_shift("simulate", plan, workers, executor), nodes, summary_only, start, workers, executor)


def tracked_nodes(owner: str, nodes: Iterable[str], track: str | Sequence[str] | None) -> tuple[str, ...]:
    """The nodes that a `track=` argument means."""
    known = dict.fromkeys(nodes)
    if track is None:
        return tuple(known)
    wanted = tuple(track) if isinstance(track, Iterable) and not isinstance(track, str) else (track,)
    if not wanted:
        raise StructraError(f"{owner}: track is empty. Name at least one node, or leave it out to track all.")
    for node in wanted:
        if not isinstance(node, str) or node not in known:
            raise StructraError(f"{owner}: track names {show(node)}, which is no node. {suggest(node, known)}")
    return tuple(dict.fromkeys(wanted))


def check_result_size(owner: str, scenarios: int, columns: int, remedy: str) -> None:
    """Refuse a result too large to hold, before it is allocated."""
    if scenarios * columns > MAX_RESULT_NUMBERS:
        raise StructraError(
            f"{owner}: {scenarios:,} scenarios × {columns:,} columns take {scenarios * columns * 8 / 1e9:,.0f} GB; "
            f"the limit is {MAX_RESULT_NUMBERS * 8 / 1e9:.0f} GB. {remedy}"
        )


@final
@attrs.frozen(eq=False)
class _Outcome:
    """What a task sends back. `flows` holds weighted totals by column, for each node and (node, group)."""

    rows: slice
    kept: Scenarios | list[Histogram]
    flows: dict[Any, dict[str, FloatArray]]
    weight: float
    squared_weight: float


def _run_task(job: tuple[Plan, tuple[str, ...], bool], index: int) -> _Outcome:
    plan, nodes, summary_only = job
    chunks = [Chunk(plan, i) for i in range(plan.chunks * index // plan.tasks, plan.chunks * (index + 1) // plan.tasks)]
    rows, position = slice(chunks[0].rows.start, chunks[-1].rows.stop), {node: row for row, node in enumerate(nodes)}
    weights = None if chunks[0].weights is None else np.concatenate([np.asarray(chunk.weights) for chunk in chunks])
    factors, totals = np.concatenate([chunk.factors for chunk in chunks]), dict[Any, dict[str, FloatArray]]()
    rates = np.empty((len(nodes), len(factors)))

    def total(flow: FloatArray) -> FloatArray:
        if is_no_flow(flow):
            return np.zeros(len(flow))
        return np.einsum("ps->p", flow) if weights is None else np.einsum("ps,s->p", flow, weights)

    for walked in walk_together(chunks):
        for node, part in walked.parts.items():
            if node in position:
                np.divide(walked.losses[node], plan.nodes[node], out=rates[position[node]])
                totals[node] = {name: total(flow) for name, flow in walked.columns(part).items()}
                for group, flows in walked.groups.items() if part == "pool" else ():
                    totals[node, group] = {
                        name: total(flow) for name, flow in attrs.asdict(flows, recurse=False).items()
                    }
    kept = [Histogram.of(row, weights) for row in rates] if summary_only else Scenarios(rates, factors, weights)
    if weights is None:
        return _Outcome(rows, kept, totals, len(factors), len(factors))
    return _Outcome(rows, kept, totals, float(weights.sum()), float(np.square(weights).sum()))


def run_plan(
    plan: Plan,
    nodes: tuple[str, ...],
    summary_only: bool = False,
    start: Any = None,
    workers: int | None = None,
    executor: Any = None,
) -> Simulation:
    """`simulate`, for a plan that is already built."""
    kept: Any = [Histogram.empty() for _ in nodes] if summary_only else None
    flows: dict[Any, dict[str, Any]] = {node: {} for node in nodes}
    weight = squared_weight = 0.0
    outcomes = map_chunks(_run_task, (plan, nodes, summary_only), plan.tasks, workers=workers, executor=executor)
    for outcome in outcomes:
        if isinstance(outcome.kept, Scenarios):
            kept = kept or _allocate(plan.scenarios, outcome.kept)
            kept.loss_rates[:, outcome.rows] = outcome.kept.loss_rates
            kept.factors[outcome.rows] = outcome.kept.factors
            if kept.weights is not None:
                kept.weights[outcome.rows] = outcome.kept.weights
        else:
            for histogram, part in zip(kept, outcome.kept, strict=True):
                histogram.add(part)
        for node, totals in outcome.flows.items():
            flows[node] = {name: flows.get(node, {}).get(name, 0.0) + total for name, total in totals.items()}
        weight, squared_weight = weight + outcome.weight, squared_weight + outcome.squared_weight
    _check_weights(plan, weight, squared_weight)
    # Dividing by the weights' own total keeps the identities between balances and flows.
    means = {node: {name: total / weight for name, total in totals.items()} for node, totals in flows.items()}
    return Simulation(
        plan=plan,
        nodes=nodes,
        flows=CashFlows(plan.deals, {node: means.pop(node) for node in nodes}, None, start, means),
        effective_sample_size=weight**2 / squared_weight,
        kept=kept,
    )


def _check_weights(plan: Plan, total: float, total_of_squares: float) -> None:
    """Likelihood ratios average 1. A run that falls far short of that has understated its standard errors too."""
    if not total_of_squares:
        raise StructraError(f"{type(plan.measure).__name__}: every scenario's weight is 0. They must average 1.")
    mean, error = estimate_from_sums(total, total_of_squares, plan.scenarios)
    if 1 - mean > _STRAY_ERRORS * error + 1e-6:
        warn(
            f"The weights under {show(plan.measure)} average {mean:.3g} ± {error:.2g}, not 1: the run has missed the "
            "common outcomes, so only estimates of the far tail hold, whatever the errors say. Use a smaller shift or "
            "more scenarios, or read pools and junior tranches from a plain run."
        )


def _allocate(scenarios: int, first: Scenarios) -> Scenarios:
    nodes, factors = len(first.loss_rates), first.factors.shape[1]
    check_result_size("simulate", scenarios, nodes + factors, "Pass summary_only=True, or draw fewer scenarios.")
    weights = None if first.weights is None else np.empty(scenarios)
    return Scenarios(np.empty((nodes, scenarios)), np.empty((scenarios, factors)), weights)
