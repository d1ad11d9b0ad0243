"""The tranches of a synthetic deal, valued given the factors and the survivors."""

import math
from collections.abc import Callable
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import group_rows
from structra.deals.deal import Deal
from structra.deals.loan import SAME_DATE
from structra.deals.table import BULLET, LoanTable
from structra.deals.waterfall import WriteDown
from structra.engine.execution import stop_if_cancelled
from structra.errors import show
from structra.market import ornstein_uhlenbeck as ou
from structra.market.curves import probability_of
from structra.pricing.legs import Legs
from structra.pricing.losses.convolution import Lattice, Mixing, Outcomes, distributions
from structra.pricing.losses.exposures import equally_likely
from structra.risk.horizon.borrowers import Snapshot
from structra.risk.horizon.positions import OWNER, NotExactError, refuse_terms
from structra.risk.horizon.severity import Severity, is_random

_BATCH_CELLS = 2_000_000
_QUADRATURE_ERROR = 1e-4
_MOST_NODES = 48
_RECOVERY_VALUES = 31
_MOST_IN_LINES = 10_000


def check_synthetic(deal: Deal) -> None:
    """Refuse a deal whose tranches depend on more than the pool's loss."""
    label, loans = f'Deal "{deal.name}"', deal.pool.loans
    if deal.payment_dates is not None:
        raise NotExactError(
            f"{OWNER}: {label} has payment_dates, closing on {deal.payment_dates.closing}, but the exact method counts "
            "plain years from today. Leave them out."
        )
    if deal.trade_date is not None:
        raise NotExactError(
            f"{OWNER}: {label} has the trade_date {deal.trade_date}, but the exact method counts plain years and no "
            "accrued premium. Build the deal without it."
        )
    if loans.borrowers[loans.borrowers > 1].sum() > _MOST_IN_LINES:
        raise NotExactError(
            f"{OWNER}: in {label}, the loan at position {loans.borrowers.argmax()} has borrowers="
            f"{loans.borrowers.max():,.0f}, but tranches are revalued on a count of each scenario's survivors, so rep "
            f"lines may hold {_MOST_IN_LINES:,} in all. Give fewer."
        )
    refuse_terms(label, deal.pool, ("prepayment", "recovery_lag", "advances", "standard_formulas"))
    if deal.waterfall != WriteDown(hold_recoveries=True, excess_spread=False):
        raise NotExactError(
            f"{OWNER}: {label} has the waterfall {show(deal.waterfall)}, but only synthetic tranches are exact. "
            "Build it with Deal.synthetic."
        )
    repays = (loans.amortization != BULLET) & (loans.interest_only < deal.term - SAME_DATE)
    for row in np.flatnonzero(repays | (loans.maturity <= deal.dates[-2] + SAME_DATE))[:1]:
        raise NotExactError(
            f'{OWNER}: {label} lasts {deal.term:g} years, but its "{loans[row].amortization}" loan at position {row}, '
            f"of maturity {loans.maturity[row]:g}, repays before then and would retire tranches. Use bullet loans that "
            "last as long as the deal, or shorten the deal."
        )


@final
@attrs.frozen(eq=False, kw_only=True)
class Tranches:
    """A deal's borrowers in groups that price alike. Amounts are fractions of the pool.

    Attributes:
        edges: The attachment points, rising, and then 1.
        members: (classes in the deal,) each one's class; `of_loan` gives each loan's position among them.
        group: (classes in the deal,) each one's group; `leaders` gives each group's first position.
        ends: (classes in the deal, periods) the deal's dates, cut off at each one's maturity.
        hazard: (groups, periods) the pricing cumulative hazard at the leaders' `ends`.
        resolution: Scales the lattice of losses that share none, and the number of a random recovery's values.
    """

    dates: FloatArray
    settlement: str
    edges: FloatArray
    severity: Severity
    shares: FloatArray
    members: IntArray
    of_loan: IntArray
    group: IntArray
    leaders: IntArray
    ends: FloatArray
    hazard: FloatArray
    resolution: float = 1.0

    @staticmethod
    def of(deal: Deal, loans: LoanTable, classes: IntArray, settlement: str, *, all_unlike: bool) -> "Tranches":
        """`loans` stand for the pool's, with their pricing curves."""
        of_loan, first = group_rows(classes)
        several, last = np.bincount(of_loan) > 1, np.minimum(loans.maturity, deal.term)
        if (several[of_loan] & (is_random(loans) | (last != last[first][of_loan]))).any():
            raise NotExactError(
                f'{OWNER}: in Deal "{deal.name}", loans that share an obligor have a random recovery or end on '
                "different dates. Merge them into one loan."
            )
        own = loans.take(first)
        group, leaders = group_rows(
            *(own.base_curve.codes, own.hazard_scale, own.sector.codes, own.maturity),
            *(own.balance, own.recovery, own.recovery_model.codes, np.where(several | all_unlike, classes[first], -1)),
        )
        ends = np.minimum(deal.dates[1:], own.maturity[:, None])
        return Tranches(
            dates=deal.dates,
            settlement=settlement,
            edges=np.append(deal.to_frame()["attachment"].to_numpy()[::-1], 1.0),
            severity=Severity.of(loans, classes),
            shares=loans.balance / deal.pool.balance,
            members=classes[first],
            of_loan=of_loan,
            group=group,
            leaders=leaders,
            ends=ends,
            hazard=own.take(leaders).cumulative_hazard(ends[leaders]),
        )

    @property
    def cash_dates(self) -> FloatArray:
        """Each period's end, then each period's middle."""
        return np.concatenate([self.dates[1:], (self.dates[:-1] + self.dates[1:]) / 2])

    @property
    def cells(self) -> int:
        """About the size of the largest array, for each scenario."""
        return self.hazard.size + len(self.dates) * len(self.edges) + len(self.shares)

    def value(
        self,
        snapshot: Snapshot,
        worth: FloatArray,
        rng: np.random.Generator,
        capped_means: Callable[[FloatArray], FloatArray] | None = None,
    ) -> FloatArray:
        """Per unit of each tranche: its annuity, its protection, and the protection paid: (3, tranches, scenarios).

        `worth` is as for `Bonds.value`. Where the snapshot's factors do not settle the future, `capped_means` gives
        E[min(the pool's loss, edge)] from the loss so far: (edges, scenarios, dates ahead).
        """
        past = int(np.searchsorted(self.dates[1:], snapshot.time + SAME_DATE))
        each, classes = self.severity.realised(snapshot, rng) * self.shares[:, None], self.severity.classes
        pool_loss = np.array(
            [
                np.einsum("ls,ls->s", snapshot.names.counts[classes, None] - snapshot.survivors(classes, ends), each)
                for ends in self.ends[self.of_loan, : past + 1].T
            ]
        )
        realised = self._by_tranche(np.minimum(pool_loss, self.edges[:, None, None]))
        lost = np.empty((len(realised), len(self.dates) - 1, pool_loss.shape[1]))
        lost[:, :past] = realised[:, :past]
        if capped_means is not None:
            lost[:, past:] = self._by_tranche(capped_means(pool_loss[-1])).swapaxes(1, 2)
        elif past < lost.shape[1]:
            capped, case = self._capped_means(snapshot, pool_loss[-1], past)
            lost[:, past:] = self._by_tranche(capped).swapaxes(1, 2)[..., case]

        # Summing by parts prices the running totals of the losses, which spares passes over the largest array.
        at_end, at_middle = np.split(worth.T, 2, axis=1)
        legs = Legs.from_factors(self.dates, at_end, at_middle, self.settlement)
        annuity = legs.premium.sum(axis=1) - np.einsum("tps,sp->ts", lost, legs.forgone_on_totals)
        protection = np.einsum("tps,sp->ts", lost, legs.payout_on_totals)
        paid = np.einsum("tps,sp->ts", realised, -np.diff(legs.payout[:, : past + 1], append=0))
        return np.array([annuity, protection, paid])

    def group_survivors(self, snapshot: Snapshot) -> IntArray:
        """(groups, scenarios)."""
        alive = np.zeros((len(self.leaders), len(snapshot.state)), dtype=np.int64)
        for group, survivors in zip(self.group, snapshot.survivors(self.members, snapshot.time), strict=True):
            alive[group] += survivors
        return alive

    def group_losses(self, snapshot: Snapshot) -> tuple[FloatArray, IntArray]:
        """What a default costs in each group, (states or 1, groups, draws); and the groups' members at the start."""
        counts = np.zeros_like(self.leaders)
        np.add.at(counts, self.group, snapshot.names.counts[self.members])
        losses = self._severities(snapshot) * self.shares[:, None, None]
        amounts = np.zeros((len(self.members), *losses.shape[1:]))
        np.add.at(amounts, self.of_loan, losses)
        return amounts[self.leaders].swapaxes(0, 1), counts

    def _by_tranche(self, capped: FloatArray) -> FloatArray:
        return np.diff(capped, axis=0) / np.diff(self.edges)[:, None, None]

    def _capped_means(self, snapshot: Snapshot, realised: FloatArray, past: int) -> tuple[FloatArray, IntArray]:
        """E[min(the pool's loss, edge)] in each distinct case, (edges, cases, dates); and each scenario's case."""
        alive, (amounts, counts) = self.group_survivors(snapshot), self.group_losses(snapshot)
        moving = snapshot.level is not None and snapshot.time > 0
        kind, first = (np.arange(len(realised)),) * 2 if moving else group_rows(snapshot.state, *alive)
        case, examples = group_rows(kind, realised)
        ends, hazard = self.ends[self.leaders, past:], self.hazard[:, past:]
        classes = np.repeat(self.members[self.leaders], ends.shape[1])
        future = FutureLattice.of(amounts, counts, self.edges, self.resolution)
        result = np.zeros((len(self.edges), len(examples), ends.shape[1]))
        for common, weight in zip(
            *self._common_rule(snapshot, counts * amounts.mean(axis=(0, 2)), counts), strict=True
        ):
            forward = snapshot.forward(classes, np.maximum(ends, snapshot.time).ravel(), hazard.ravel(), common)
            forward = forward.reshape(*ends.shape, -1) * (ends > snapshot.time + SAME_DATE)[..., None]
            step = future.batch(ends.shape[1])
            for start in range(0, len(first), step):
                stop_if_cancelled()
                scenarios = first[start : start + step]
                states = snapshot.state[scenarios]
                cases = np.flatnonzero((kind[examples] >= start) & (kind[examples] < start + step))
                result[:, cases] += weight * future.capped_means(
                    forward[..., states if snapshot.level is None else scenarios].T,
                    amounts[states] if len(amounts) > 1 else amounts,
                    alive[:, scenarios].T,
                    kind[examples[cases]] - start,
                    realised[examples[cases]],
                )
        return result, case

    def _severities(self, snapshot: Snapshot) -> FloatArray:
        """(loans, states or 1, draws) equally likely values of 1 − recovery."""
        severity = self.severity
        random = is_random(severity.loans)
        draws = round(_RECOVERY_VALUES * self.resolution) if random.any() else 1
        result = np.repeat(severity.mean(snapshot)[..., None], draws, axis=2)
        for recovery, rows in severity.loans.recovery_model.groups():
            if random[rows[0]]:
                p = severity.final[rows]
                states = snapshot.conditional(severity.classes[rows], p) if recovery.depends_on_state else p[:1, None]
                result[rows] = 1 - equally_likely(recovery, states, draws)
        return result

    def _common_rule(self, snapshot: Snapshot, sizes: FloatArray, counts: IntArray) -> tuple[FloatArray, FloatArray]:
        """Nodes for the intensities' common noise: more where it is large beside the noise of the defaults."""
        intensities = snapshot.names.intensities
        if intensities is None or not intensities.correlation:
            return np.zeros(1), np.ones(1)
        sigma = snapshot.names.volatility[self.members[self.leaders]]
        spans = np.maximum(self.dates[1:] - snapshot.time, 0)
        shared = (
            intensities.correlation * ou.integral_variance(intensities.mean_reversion, spans) * (sizes @ sigma) ** 2
        )
        own = (sizes**2 / counts) @ probability_of(self.hazard * spans / self.dates[1:])
        share = float(np.max(shared / np.maximum(shared + own, 1e-300)))
        nodes = math.log(_QUADRATURE_ERROR) / math.log(min(max(share, 1e-9), 0.99))
        return snapshot.names.noise_rule(min(max(math.ceil(nodes), 2), _MOST_NODES))


@final
@attrs.frozen(eq=False)
class FutureLattice:
    """The loss still to come, on a lattice of this `unit`. Only the `inside` edges need its whole distribution."""

    unit: float
    edges: FloatArray
    inside: np.ndarray
    groups: int

    @staticmethod
    def of(amounts: FloatArray, counts: IntArray, edges: FloatArray, resolution: float) -> "FutureLattice":
        largest = amounts.max(axis=0)
        # A recovery that is drawn can be worse than any of the few that stand for it here.
        greatest = min(counts @ largest[:, 0], 1) if largest.shape[1] == 1 else 1
        inside = (edges > 0) & (edges < greatest)
        lattice = Lattice.fit(largest, counts, fixed=len(amounts) == 1, resolution=resolution)
        return FutureLattice(lattice.unit, edges, inside, len(counts))

    @property
    def top(self) -> float:
        return float(self.edges[self.inside].max(initial=0))

    def batch(self, dates: int) -> int:
        """How many sets of survivors to take at once."""
        return max(int(_BATCH_CELLS / dates / (self.top / self.unit + 8 * self.groups)), 1)

    def capped_means(
        self, chances: FloatArray, amounts: FloatArray, alive: IntArray, which: IntArray, realised: FloatArray
    ) -> FloatArray:
        """E[min(realised + future loss, edge)], where the future is that of set `which`: (edges, cases, dates).

        `chances` is (sets, dates, groups), `amounts` (sets or 1, groups, draws) and `alive` (sets, groups).
        """
        sets, dates = chances.shape[:2]
        means = np.einsum("sdg,sg->sd", chances, alive * amounts.mean(axis=2))
        result = np.minimum(realised[:, None] + means[which], self.edges[:, None, None])
        if not self.inside.any():
            return result
        # Sets differ in their survivors, so those beyond the fewest are counted in binary: blocks that are on or off.
        fewest = alive.min(axis=0)
        extra = alive - fewest
        bit, split = np.nonzero(extra.max(axis=0) >> np.arange(32)[:, None])
        whole = np.flatnonzero(fewest)
        groups, counts = np.concatenate([whole, split]), np.concatenate([fewest[whole], 1 << bit])
        if not len(groups):
            return result
        on = np.hstack([np.ones((sets, len(whole))), (extra[:, split] >> bit) & 1])
        losses = amounts[:, groups, None]
        outcomes = Outcomes(
            (chances[..., groups] * on[:, None]).reshape(sets * dates, -1, 1),
            np.repeat(losses, dates, axis=0) if len(losses) > 1 else losses,
            counts,
        )
        rows = np.arange(sets * dates)
        totals, probabilities = distributions(outcomes, self.unit, Mixing(rows, np.ones(len(rows))), self.top)
        below = probabilities.cumsum(axis=1)
        area = (below.cumsum(axis=1) - below) * self.unit
        room = np.maximum(self.edges[self.inside, None, None] - realised[:, None], 0)
        point = np.minimum((room / self.unit).astype(np.int64), len(totals) - 1)
        at = rows.reshape(sets, dates)[which], point
        result[self.inside] = self.edges[self.inside, None, None] - area[at] - below[at] * (room - totals[point])
        return result
