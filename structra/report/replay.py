"""What a simulation does not keep, from one more pass over its scenarios: tests, late payments, and equity returns."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, final

import attrs
import numpy as np

from structra.arrays import BoolArray, FloatArray
from structra.deals.deal import Deal
from structra.deals.flows import DUST, Reading
from structra.engine.chunk import Chunk
from structra.engine.execution import map_chunks
from structra.engine.plan import Plan
from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.statistics import Estimate, estimate_from_sums
from structra.pricing.bonds.quoted_node import QuotedNode
from structra.report.ranks import z_bonds
from structra.report.words.conditions import Test, tests_of

# The pass ends with the chunk that reaches this many scenarios, and keeps ratios from the chunks that reach the second.
MOST_SCENARIOS = 250_000
_MOST_RATIOS = 4_000


class Course(NamedTuple):
    """One test as (periods, scenarios). Its ratio is NaN where it was not made."""

    ratios: FloatArray
    failed: BoolArray


@final
@attrs.define(eq=False)
class TestRecord:
    """A test over many scenarios: the weight that fails in each period, and the first scenarios' ratios."""

    failing: FloatArray
    sums: FloatArray  # Of the weights of the scenarios in which it ever fails, and of their squares.
    ratios: dict[int, FloatArray]  # By chunk.


@final
@attrs.define(eq=False)
class Replay:
    """`tests` are by deal name and test; the rest by node. `weights` has one for each scenario drawn."""

    weights: FloatArray
    tests: dict[tuple[str, Test], TestRecord] = attrs.Factory(dict)
    late: dict[str, FloatArray] = attrs.Factory(dict)
    overdue: dict[str, FloatArray] = attrs.Factory(dict)
    returns: dict[str, FloatArray] = attrs.Factory(dict)
    chunk_size: int = 1

    @staticmethod
    def of_simulation(
        plan: Plan, deals: Sequence[Deal], equities: Mapping[str, QuotedNode], workers: int | None, executor: Any
    ) -> "Replay":
        job, chunks = (plan, {deal.name for deal in deals}, equities), -(-MOST_SCENARIOS // plan.chunk_size)
        parts = map_chunks(_of_chunk, job, min(chunks, plan.chunks), workers=workers, executor=executor)
        whole = next(parts)
        for part in parts:
            whole._add(part)
        return attrs.evolve(whole, chunk_size=plan.chunk_size)

    @staticmethod
    def of_ledger(flows: CashFlows, deals: Sequence[Deal]) -> "Replay":
        """The tests and late interest of one scenario."""
        replay = Replay(np.ones(1))
        for deal in deals:
            rows = (row for row in flows.journal or () if row["deal"] == deal.name and row["kind"] == "test")
            readings = [Reading(it["period"], it["by"], it["payee"], it["ratio"], not it["passed"]) for it in rows]
            columns = {
                part: {name: flow[:, None] for name, flow in flows.columns[deal.node(part)].items()}
                for part in ("pool", *deal.faces)
            }
            replay._read(deal, readings, columns, 0)
        return replay

    @property
    def scenarios(self) -> int:
        return len(self.weights)

    def chance(self, sums: FloatArray) -> Estimate:
        return estimate_from_sums(sums[0], sums[1], self.scenarios)

    def ratios(self, record: TestRecord) -> tuple[FloatArray, FloatArray]:
        """The ratios that were kept, as (periods, scenarios), and those scenarios' weights."""
        kept = {chunk * self.chunk_size: ratios for chunk, ratios in record.ratios.items()}
        weights = [self.weights[start : start + ratios.shape[1]] for start, ratios in kept.items()]
        return np.hstack([np.empty((len(record.failing), 0)), *kept.values()]), np.concatenate([[], *weights])

    def _read(
        self, deal: Deal, readings: Iterable[Reading], columns: Mapping[str, Mapping[str, Any]], chunk: int | None
    ) -> None:
        dust, tranches = DUST * deal.pool.balance, {name: columns[name] for name in deal.faces}
        # Steps go on being run after a scenario's deal has ended, but their tests mean nothing then.
        goes_on = (columns["pool"]["balance"] > dust) & (sum(it["balance"] for it in tranches.values()) > dust)
        for test, (ratios, failed) in _courses(deal, readings, np.vstack([goes_on[:1] | True, goes_on[:-1]])).items():
            kept = {} if chunk is None else {chunk: ratios}
            self.tests[deal.name, test] = TestRecord(failed @ self.weights, self._sums(failed.any(axis=0)), kept)
        accruing = z_bonds(deal)
        for tranche in deal.tranches:
            node, flows = deal.node(tranche.name), tranches[tranche.name]
            deferred = flows["accreted"].sum(axis=0) * (deal.waterfall.capitalizes and tranche.name not in accruing)
            self.late[node] = self._sums((deferred > dust) | (flows["shortfall"].max(axis=0) > 0))
            if tranche.legal_final is not None:
                due = deal.timetable.paid_by(tranche.legal_final) - 1
                self.overdue[node] = self._sums(flows["balance"][due] > dust)

    def _sums(self, happens: Any) -> FloatArray:
        return np.array([self.weights @ happens, self.weights**2 @ happens])

    def _add(self, part: "Replay") -> None:
        self.weights = np.append(self.weights, part.weights)
        self.late = {node: sums + part.late[node] for node, sums in self.late.items()}
        self.overdue = {node: sums + part.overdue[node] for node, sums in self.overdue.items()}
        self.returns = {node: np.append(irr, part.returns[node]) for node, irr in self.returns.items()}
        for key, record in part.tests.items():
            if (ours := self.tests.setdefault(key, record)) is not record:
                ours.failing, ours.sums = ours.failing + record.failing, ours.sums + record.sums
                ours.ratios |= record.ratios


def _of_chunk(job: tuple[Plan, set[str], Mapping[str, QuotedNode]], number: int) -> Replay:
    plan, names, equities = job
    chunk = Chunk(plan, number)
    replay = Replay(np.ones(chunk.size) if chunk.weights is None else np.asarray(chunk.weights))
    for walked in chunk.walk(watched=names):
        if walked.deal.name in names:
            columns = {part: walked.columns(part) for part in walked.parts.values()}
            replay._read(
                walked.deal, walked.given.readings or (), columns, number if chunk.rows.start < _MOST_RATIOS else None
            )
            for node, part in walked.parts.items():
                if node in equities:
                    replay.returns[node] = equities[node].statistics(columns[part], walked.given.fixings)["bond_yield"]
    return replay


def _courses(deal: Deal, readings: Iterable[Reading], live: BoolArray) -> dict[Test, Course]:
    """A test that is listed twice fails if it fails at either place, and has the ratio of the first."""
    courses: dict[Test, Course] = {}
    known: dict[tuple[int, str], list[Test]] = {}
    seen: collections.Counter[tuple[int, int, str]] = collections.Counter()
    for period, step, subject, ratio, failed, made in readings:
        if (key := (id(step), subject)) not in known:
            known[key] = [test for of, test in tests_of(deal, step) if of == subject] or [Test(str(subject), "trigger")]
        test = known[key][seen[period, *key] % len(known[key])]
        seen[period, *key] += 1
        if test not in courses:
            courses[test] = Course(np.full(live.shape, np.nan), np.zeros(live.shape, dtype=bool))
        (ratios, fails), row = courses[test], period - 1
        np.copyto(ratios[row], ratio, where=made & live[row] & np.isnan(ratios[row]))
        fails[row] |= failed & live[row]
    return courses
