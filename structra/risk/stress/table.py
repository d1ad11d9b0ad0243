"""Stress tests: the whole graph under other assumptions, on the base case's random numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.table import LoanTable
from structra.engine.execution import check_execution
from structra.engine.importance_sampling import choose_shift
from structra.engine.plan import Plan, merged_times
from structra.engine.results.result import Simulation
from structra.engine.results.statistics import Estimate, mean_and_error
from structra.engine.simulation import check_result_size, run_plan, tracked_nodes
from structra.errors import StructraError, show
from structra.models.copula import CopulaModel
from structra.models.cycle.model import CreditCycle
from structra.models.default_model import DefaultModel
from structra.models.measure import MeasureChange, changes_factors
from structra.models.parameters import fields_of, with_fields
from structra.risk.nodes import product_index
from structra.risk.stress.aim import aim_case, loan_books
from structra.risk.stress.case import Stress, in_words
from structra.risk.stress.loans import StressedLoans, question_effects
from structra.risk.stress.terms import stressed_deals
from structra.validators import LEVEL, NAME, Instance, in_order

_OWNER = "stress"
_BASE = "base"
_STATISTICS = ("default_probability", "expected_loss", "var", "es")
_STRESS = Instance(Stress, "a Stress, such as Stress(correlation=0.5), or a list of them")


def stress(
    deals: Deal | Sequence[Deal],
    model: DefaultModel,
    *,
    cases: Mapping[str, Stress | Sequence[Stress]],
    scenarios: int = 100_000,
    seed: int | None = None,
    level: float = 0.99,
    measure: MeasureChange | None = None,
    track: str | Sequence[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """A row for each case and node, starting with the case `"base"`.

    For each `x` of `default_probability`, `expected_loss`, `var` and `es`, the columns are `x`, `x_error`, `x_change`
    from the base case, and `x_change_error`. Under a copula every borrower keeps its random numbers from case
    to case, and the error of a change comes from the paired scenarios.

    The table's `attrs` record the `"seed"`, `"scenarios"`, `"level"`, `"model"` and any `"measure"`, and the `"cases"`
    in plain words.

    Args:
        cases: `{name: Stress(...)}`, or for a name a list of them, which are applied in order. Each case applies to
            the loans as `measure` leaves them.
        level: Of `var` and `es`. The other arguments are `simulate`'s.
    """
    LEVEL.check(_OWNER, "level", level)
    check_execution(_OWNER, workers, executor)
    listed = listed_cases(_OWNER, cases)
    base = Plan.build(_OWNER, deals, model, scenarios=scenarios, seed=seed, measure=measure, coupled=True)
    nodes = tracked_nodes(_OWNER, base.nodes, track)
    check_result_size(_OWNER, base.scenarios, 2 * len(nodes) + 2, "Track fewer nodes, or draw fewer scenarios.")
    base = choose_shift(_OWNER, base, workers, executor)
    books = loan_books(base)
    plans = {_BASE: base} | {name: _plan_case(base, books, name, case) for name, case in listed.items()}
    # A scenario's random numbers follow from its place in its chunk, and from the times at which rates are drawn.
    chunk_size = min(plan.chunk_size for plan in plans.values())
    rate_times = merged_times(*(plan.rate_times for plan in plans.values()))

    rows, first = [], None
    for plan in plans.values():
        paired = attrs.evolve(plan, chunk_size=chunk_size, rate_times=rate_times)
        result = run_plan(paired, nodes, workers=workers, executor=executor)
        first = first or result
        for stressed, unstressed in zip(_estimates(result, level), _estimates(first, level), strict=True):
            row: list[float] = []
            for (after, terms), (before, base_terms) in zip(stressed, unstressed, strict=True):
                # The same weights, summed in another order, differ by rounding. That is no change.
                change = 0.0 if math.isclose(after.value, before.value, rel_tol=1e-12) else after.value - before.value
                row += [*after, change, mean_and_error(terms - base_terms).error]
            rows.append(row)
    columns = [name + part for name in _STATISTICS for part in ("", "_error", "_change", "_change_error")]
    table = pd.DataFrame(rows, product_index(case=list(plans), node=nodes), columns)
    table.attrs = {
        "seed": int(base.seed),
        "scenarios": int(base.scenarios),
        "level": float(level),
        "model": repr(model),
        **({} if measure is None else {"measure": repr(measure)}),
        "cases": {name: in_words(case) for name, case in listed.items()},
    }
    return table


def listed_cases(owner: str, cases: Mapping[str, Stress | Sequence[Stress]]) -> dict[str, tuple[Stress, ...]]:
    """A `cases=` argument, checked, with each case as a tuple."""
    if not isinstance(cases, Mapping) or not cases:
        raise StructraError(
            f'{owner}: cases is {show(cases)}; give a mapping like {{"recession": Stress(hazard_multiplier=2)}}.'
        )
    listed = {}
    for name, case in cases.items():
        if NAME.check(owner, "a case's name", name) == _BASE:
            raise StructraError(f'{owner}: a case is named "{_BASE}", which is the unstressed case. Rename it.')
        parts = (case,) if isinstance(case, Mapping) else in_order(owner, case) or (case,)
        listed[name] = tuple(_STRESS.check(owner, f'the case "{name}"', part) for part in parts)
    return listed


def _plan_case(base: Plan, books: dict[Deal, LoanTable], name: str, case: tuple[Stress, ...]) -> Plan:
    label = f'{_OWNER}: the case "{name}"'
    try:
        model = base.model
        for part in case:
            model = _with_correlation(part.model or model, part.correlation)
        if base.measure is not None and changes_factors(base.measure):
            copula = model.copula if isinstance(model, CreditCycle) else model
            if not isinstance(copula, CopulaModel):
                raise StructraError(f"{type(model).__name__} has no factors for measure to move. Leave measure out.")
            base.measure.sample_factors(copula, np.random.default_rng(0), 1)  # Any refusal comes before the first run.
        aims = aim_case(label, base.deals, books, case)
        question_effects(label, books, aims)
        roots = stressed_deals(label, base.roots, aims)
        run: dict[str, Any] = {"scenarios": base.scenarios, "seed": base.seed, "measure": base.measure}
        return Plan.build(_OWNER, roots, model, coupled=True, change=StressedLoans(aims), **run)
    except StructraError as error:
        shown = " then ".join(map(show, case))
        raise StructraError(f"{label}, {shown}, cannot be run. {str(error).removeprefix(f'{label}: ')}") from None


def _with_correlation(model: Any, correlation: float | dict[str, float] | None) -> DefaultModel:
    if correlation is None:
        return model
    if isinstance(model, CreditCycle):
        return attrs.evolve(model, copula=_with_correlation(model.copula, correlation))  # type: ignore[arg-type]
    if "correlation" in (fields_of(model) or ()):
        return with_fields(model, correlation=correlation)
    raise StructraError(f"{type(model).__name__} has no field correlation. Give the whole changed model as model=.")


def _estimates(result: Simulation, level: float) -> Iterator[list[tuple[Estimate, FloatArray]]]:
    """For each node, each of `_STATISTICS`, with a term for each scenario whose mean errs as the statistic does."""
    weights, by_node = result.weights.to_numpy(), result.loss_rates.to_numpy().T
    for rates, losses, truer in zip(by_node, result.distributions(), result.post_stratified(), strict=True):
        var, es = losses.tail(level, truer)
        # A quantile errs in proportion to the weight that happens to lie beyond it.
        beyond = weights * (rates > var.value if rates.max() > var.value else rates >= var.value)
        blur = mean_and_error(beyond).error
        yield [
            (losses.above(0), weights * (rates > 0)),
            (losses.mean(), weights * rates),
            (var, beyond * (var.error / blur if blur and not math.isnan(blur) else 0.0)),
            (es, weights * np.maximum(rates - var.value, 0) / (1 - level)),
        ]
