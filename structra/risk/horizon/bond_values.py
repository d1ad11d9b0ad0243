"""A pool of bonds, valued as a sum of zero-coupon bonds whose recovery is paid when they mature."""

from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.deal import Deal
from structra.deals.loan import SAME_DATE
from structra.deals.pool import Pool
from structra.deals.table import LoanTable
from structra.deals.tranche import Tranche
from structra.engine.pools.schedules import build_schedules
from structra.errors import show
from structra.market.prepayment_model import PrepaymentModel
from structra.market.rates import follows_paths
from structra.risk.horizon.borrowers import Snapshot
from structra.risk.horizon.positions import OWNER, NotExactError, refuse_terms
from structra.risk.horizon.severity import Severity


def check_bonds(pool: Pool) -> None:
    """Refuse a pool whose promised payments are not known today."""
    refuse_terms("the pool", pool, ("recovery_lag", "advances", "standard_formulas", "cutoff"))
    for model in (group.prepayment for group in pool.groups.values() if isinstance(group.prepayment, PrepaymentModel)):
        raise NotExactError(
            f"{OWNER}: the pool prepays by {show(model)}, so its payments are not known today. Give it a Prepayment."
        )
    for coupon in filter(follows_paths, pool.loans.floating.values):
        raise NotExactError(
            f"{OWNER}: a bond's coupon is {show(coupon)}, so its payments are not known today. Give it a fixed coupon, "
            "or a DiscountCurve as its index."
        )


@final
@attrs.frozen(eq=False)
class Bonds:
    """The promised payments of one member of each class, a row for each payment.

    Attributes:
        loan: Its row of `severity`.
        amounts: Per unit of the pool's balance.
        hazard: The pricing cumulative hazard to its date.
    """

    severity: Severity
    loan: IntArray
    dates: FloatArray
    amounts: FloatArray
    hazard: FloatArray

    @staticmethod
    def of(pool: Pool, loans: LoanTable, rows: IntArray, classes: IntArray, frequency: int) -> "Bonds":
        """`loans` stand for the pool's `rows`, with their pricing curves. They pay as in a deal of `frequency`."""
        deal = Deal(OWNER, pool, [Tranche("all", share=1)], frequency=frequency)
        payments = np.zeros((len(loans), len(deal.dates) - 1))
        for group in deal.loan_groups:
            if (own := np.flatnonzero((rows >= group.rows.start) & (rows < group.rows.stop))).size:
                schedules = build_schedules(group, loans.take(own), on_paths=False)
                payments[own] = -np.diff(schedules.balance) + (schedules.interest if len(schedules.interest) else 0)
        dates = np.minimum(deal.dates[1:], loans.maturity[:, None])
        paid = np.nonzero(payments)
        amounts = payments[paid] * loans.balance[paid[0]] / pool.balance
        return Bonds(Severity.of(loans, classes), paid[0], dates[paid], amounts, loans.cumulative_hazard(dates)[paid])

    @property
    def classes(self) -> IntArray:
        return self.severity.classes[self.loan]

    @property
    def cash_dates(self) -> FloatArray:
        return self.dates

    @property
    def cells(self) -> int:
        """About the size of the largest array, for each scenario."""
        return 4 * len(self.dates)

    def value(
        self, snapshot: Snapshot, worth: FloatArray, rng: np.random.Generator, forward: FloatArray | None = None
    ) -> FloatArray:
        """The value, and what the defaults so far have taken from it: (2, 1, scenarios).

        `worth` is the value at the snapshot's time of 1 paid at each of `cash_dates`: (dates, scenarios or 1).
        `forward` takes the place of the snapshot's chances of default by each payment that is still ahead.
        """
        worth = worth * self.amounts[:, None]
        classes = self.classes
        counts = snapshot.names.counts[classes]
        lost = (counts[:, None] - snapshot.survivors(classes, self.dates)) * self.severity.realised(snapshot, rng)[
            self.loan
        ]
        defaults = np.einsum("ps,ps->s", lost, worth)

        ahead = np.flatnonzero(self.dates > snapshot.time + SAME_DATE)
        if forward is None:
            forward = snapshot.by_scenario(snapshot.forward(classes[ahead], self.dates[ahead], self.hazard[ahead]))
        expected = forward * snapshot.by_scenario(self.severity.mean(snapshot)[self.loan[ahead]])
        expected *= snapshot.survivors(classes[ahead], snapshot.time)
        value = np.einsum("p,ps->s", counts, worth) - defaults - np.einsum("ps,ps->s", expected, worth[ahead])
        return np.array([[value], [defaults]])
