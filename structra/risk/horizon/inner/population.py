"""A graph's borrowers: their defaults to the horizon in the real world, and after it under the pricing measure."""

from collections.abc import Iterator
from typing import Any, NamedTuple, final

import attrs
import numpy as np
from scipy import sparse

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import group_rows, split_rows
from structra.deals.loan import SAME_DATE
from structra.deals.table import LoanTable
from structra.engine.defaults.sampling import pool_starts
from structra.engine.events import INDEX, Events
from structra.engine.plan import Plan
from structra.engine.pools.resolved import ResolvedPool
from structra.errors import StructraError
from structra.models.obligors import Obligors
from structra.risk.horizon.borrowers import given_survival
from structra.risk.horizon.inner.stages import Stages
from structra.risk.horizon.positions import OWNER

_MOST_CELLS = 50_000_000


class Crowd(NamedTuple):
    """A rep line, or many like loans: `rows` of a pool, whose `borrowers` are counted, not listed."""

    pool: int
    rows: IntArray
    kind: int
    borrowers: float

    @property
    def whole(self) -> float:
        """Infinitely many borrowers are counted as shares of 1."""
        return 1.0 if self.borrowers == np.inf else self.borrowers


@final
@attrs.frozen(eq=False, kw_only=True)
class Population:
    """Borrowers are in classes that share their curves, sector and time at risk. Those in no crowd are members.

    Attributes:
        loans: One of each class, with its pricing curve; `last` is when each class stops being at risk.
        past: The real-world curves to the horizon, and `future` the pricing curves from it.
        starts: Where each class's members begin, and where the last end.
        owed: The members' loans, by member: their pool, their row in it, and the last step in which they can default.
        first_owed: Where each member's loans begin in `owed`.
        exposures: (classes, the plan's deals) what the default of a whole class would cost each, as a share of it.
    """

    plan: Plan
    pools: tuple[ResolvedPool, ...]
    loans: LoanTable
    last: FloatArray
    past: Stages
    future: Stages
    crowds: list[Crowd]
    starts: IntArray
    owed: IntArray
    first_owed: IntArray
    exposures: sparse.coo_array

    @staticmethod
    def of(plan: Plan, horizon: float) -> "Population":
        pools, deals = tuple(plan.pools.values()), {deal.name: deal for deal in plan.deals}
        owners = [deals[pool.group.key[0]] for pool in pools]
        tables = [
            deal.pool.loans.take(np.arange(len(pool.loans)) if pool.source is None else pool.source)
            for deal, pool in zip(owners, pools, strict=True)
        ]
        pricing, real = LoanTable.concatenate([pool.loans for pool in pools]), LoanTable.concatenate(tables).seasoned()
        obligors = Obligors.of(real, plan.times)
        plan.model.check(obligors)
        starts, who = pool_starts(pools), obligors.of_loan
        pool = np.repeat(np.arange(len(pools)), np.diff(starts))
        row, until = np.arange(len(pool)) - starts[pool], np.concatenate([each.horizon for each in pools])

        # A prefunded group's curves start when it is bought, so less of them has passed at the horizon.
        last, known = np.zeros((2, len(obligors)))
        np.maximum.at(last, who, until)
        np.maximum.at(known, who, horizon - np.array([each.group.bought for each in pools])[pool])
        last, known = last[who], np.minimum(known, last)[who]
        curves = (column for loans in (real, pricing) for column in (loans.base_curve.codes, loans.hazard_scale))
        leader = np.unique(who, return_index=True)[1][who]
        kind, first = group_rows(*(column[leader] for column in curves), pricing.sector.codes, last, known)
        if len(first) * len(plan.times) > _MOST_CELLS:
            raise StructraError(
                f"{OWNER}: the deals have {len(first):,} borrowers with unlike curves or maturities, but over "
                f"{len(plan.times):,} dates memory allows {_MOST_CELLS // len(plan.times):,}. Gather like loans into "
                "rep lines with borrowers=."
            )

        crowds, listed, alone = [], np.ones(len(who), dtype=bool), np.bincount(who)[who] == 1
        for number, (each, start, end) in enumerate(zip(pools, starts, starts[1:], strict=False)):
            for rows in _crowds(each, kind[start:end], alone[start:end]):
                crowds.append(Crowd(number, rows, int(kind[start + rows[0]]), float(each.loans.borrowers[rows].sum())))
                listed[start + rows] = False
        order = np.flatnonzero(listed)
        order = order[np.lexsort((who[order], kind[order]))]
        first_owed = np.flatnonzero(np.diff(who[order], prepend=-1))
        final_step = np.where(until < last - SAME_DATE, np.searchsorted(plan.times, until + SAME_DATE) - 1, 2**30)

        column = {name: at for at, name in enumerate(deals)}
        shares = pricing.balance * (1 - np.nan_to_num(pricing.recovery, nan=0.5))
        shares /= np.array([deal.pool.balance for deal in owners])[pool]
        cells = kind, np.array([column[deal.name] for deal in owners])[pool]
        spans = np.column_stack([np.zeros(len(first)), known[first], last[first]])
        return Population(
            plan=plan,
            pools=pools,
            loans=pricing.take(first),
            last=last[first],
            past=Stages.of(plan.copula, plan.cycle, real.take(first), spans[:, :2], plan.times),
            future=Stages.of(plan.copula, plan.cycle, pricing.take(first), spans[:, 1:], plan.times),
            crowds=crowds,
            starts=np.searchsorted(kind[order][first_owed], np.arange(len(first) + 1)),
            owed=np.array([pool, row, final_step])[:, order],
            first_owed=np.append(first_owed, len(order)),
            exposures=sparse.coo_array((shares, cells), (len(first), len(deals))),
        )

    @property
    def members(self) -> int:
        return int(self.starts[-1])

    def listed(
        self, stages: Stages, table: FloatArray, copies: int, dead: np.ndarray, rng: np.random.Generator
    ) -> IntArray:
        """(3, defaults): the member, the scenario and the point. The arguments are as for `list_defaults`."""
        if not (self.members and stages.steps):
            return np.empty((3, 0), dtype=np.int32)
        from structra.risk.horizon.inner.default_loop import list_defaults

        return np.asarray(list_defaults(rng, table, stages.places, stages.bounds, self.starts, copies, dead))

    def events(self, stages: Stages, listed: IntArray) -> dict[int, Events]:
        """By pool, the loans of the members who default."""
        member, scenario, point = listed
        step = np.minimum(np.searchsorted(self.plan.times, stages.times - SAME_DATE), len(self.plan.times) - 1)[point]
        loan = member
        if self.owed.shape[1] > self.members:
            repeats = np.diff(self.first_owed)[member]
            loan = np.arange(repeats.sum()) + np.repeat(self.first_owed[member] - repeats.cumsum() + repeats, repeats)
            at_risk = (step := np.repeat(step, repeats)) <= self.owed[2, loan]
            loan, scenario, step = loan[at_risk], np.repeat(scenario, repeats)[at_risk], step[at_risk]
        events = Events(self.owed[1].astype(INDEX)[loan], scenario.astype(INDEX), step.astype(INDEX))
        if len(self.pools) == 1:
            return {0: events}
        pool = self.owed[0].astype(np.min_scalar_type(len(self.pools)))[loan]
        return {int(pool[part[0]]): events.take(part) for part in split_rows(pool)}

    def counted(
        self, stages: Stages, table: FloatArray, crowd: Crowd, alive: FloatArray, rng: np.random.Generator
    ) -> Iterator[tuple[int, int, FloatArray]]:
        """Each stage and period of its group in which some of a crowd may default, and how many do.

        `alive` is (copies, the table's rows).
        """
        survival, dates = stages.survival(table, crowd.kind), self.pools[crowd.pool].group.dates
        period = np.searchsorted(dates[1:-1], stages.times - SAME_DATE)
        stage = np.repeat(np.arange(len(stages.steps)), np.diff(stages.bounds))
        before = np.zeros(len(table))
        left: Any = alive if crowd.borrowers == np.inf else alive.astype(np.int64)
        for point in np.flatnonzero(np.diff(period + len(dates) * stage, append=-1)):
            reached = 1 - survival[point]
            if (reached > before).any():
                chance = np.where(reached > before, given_survival(reached, before), 0.0)
                defaults: Any = left * chance if crowd.borrowers == np.inf else rng.binomial(left, chance)
                before, left = reached, left - defaults
                yield int(stage[point]), int(period[point]), defaults


def _crowds(pool: ResolvedPool, kind: IntArray, alone: np.ndarray) -> list[IntArray]:
    """Each rep line, and each set of like loans with so many defaults that counting them is the cheaper draw."""
    loans = pool.loans
    rows = np.flatnonzero(alone & (loans.borrowers == 1) & ~loans.recovery_model.given)
    like, _ = group_rows(*(column[rows] for column in (kind, pool.cohorts.of_loan, loans.balance, loans.recovery)))
    many = (np.bincount(like, pool.probability[rows]) >= len(pool.group.dates))[like]
    return [*np.flatnonzero(loans.borrowers > 1)[:, None], *(rows[many][part] for part in split_rows(like[many]))]
