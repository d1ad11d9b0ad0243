"""The factors and rates that were drawn for some scenarios, as the loans bought in them meet them."""

from collections.abc import Sequence

import numpy as np

from structra.arrays import FloatArray
from structra.deals.loan import SAME_DATE
from structra.deals.table import LoanTable
from structra.engine.defaults.probabilities import rising_conditional
from structra.engine.plan import Plan
from structra.engine.pools.vintages import Economy
from structra.errors import StructraError
from structra.market.curves import CERTAIN, hazard_of, probability_of
from structra.models.copula import CopulaModel, conditional
from structra.models.copulas.implied import conditional_keeping_means
from structra.models.cycle.model import CreditCycle


class DrawnEconomy(Economy):
    """`factors` is (scenarios, k), and `rate_paths` the random index's state at the plan's `rate_times`, if any."""

    def __init__(self, plan: Plan, factors: FloatArray, rate_paths: FloatArray | None) -> None:
        super().__init__(plan.risk)
        self.plan, self.factors, self.rate_paths = plan, factors, rate_paths
        self.rates, self.changes_with_time = plan.rates, plan.cycle is not None
        self.rated = plan.rated

    @staticmethod
    def joined(parts: Sequence["DrawnEconomy"]) -> "DrawnEconomy":
        if len(parts) == 1:
            return parts[0]
        paths = [part.rate_paths for part in parts if part.rate_paths is not None]
        return DrawnEconomy(
            parts[0].plan, np.vstack([part.factors for part in parts]), np.hstack(paths) if paths else None
        )

    def alone(self, scenario: int) -> "DrawnEconomy":
        paths = None if self.rate_paths is None else self.rate_paths[:, [scenario]]
        return DrawnEconomy(self.plan, self.factors[[scenario]], paths)

    def defaulted(self, loan: LoanTable, ages: FloatArray, start: float) -> FloatArray:
        if (cycle := self.plan.cycle) is not None:
            given = cycle.conditional(cycle.thresholds.curve(loan, ages, start), self.factors)
        else:
            p = probability_of(loan.cumulative_hazard(ages))[0]
            given = rising_conditional(self.plan.copula.for_sector(loan.sector[0]), p, self.factors)
        return np.ascontiguousarray(given.T)

    def copula(self, sector: str | None) -> CopulaModel:
        if not isinstance(model := self.plan.model, CopulaModel | CreditCycle):
            raise StructraError(
                f"CaaHaircut: ratings move with the factors of a copula, and {type(model).__name__} is no CopulaModel. "
                "Use a copula or a CreditCycle, or leave the haircut out."
            )
        return self.plan.copula.for_sector(sector)

    def downgraded(self, loan: LoanTable, ages: FloatArray, start: float, chances: FloatArray) -> FloatArray:
        copula = self.copula(loan.sector[0])
        if (cycle := self.plan.cycle) is None:
            return conditional_keeping_means(
                copula, super().downgraded(loan, ages, start, chances)[:, 0], self.factors
            ).T
        # Each age has a curve of its own: the loan's, raised by the flat hazard that adds its chance of a low rating.
        first, edges = cycle.thresholds.edges(start, float(ages[-1]))
        lived, added = np.minimum(edges, ages[:, None]), np.minimum(hazard_of(chances), CERTAIN)
        hazards = np.minimum(loan.cumulative_hazard(lived.reshape(1, -1)).reshape(lived.shape), CERTAIN)
        hazards += added[:, None] * lived / np.maximum(ages, SAME_DATE)[:, None]
        spared = np.tile(np.where(ages > 0, 1.0, 1 - chances)[:, None], len(self.factors))
        for step, solve in enumerate(cycle.thresholds.solvers(loan.sector[0], hazards)):
            later = np.flatnonzero(ages > edges[step] + SAME_DATE)
            p = probability_of(solve(later, np.maximum(hazards[later, step + 1] - hazards[later, step], 0)))
            spared[later] *= 1 - conditional_keeping_means(copula, p, cycle.of_step(self.factors, first + step)).T
        return 1 - spared

    def states(self, loan: LoanTable, times: FloatArray) -> FloatArray:
        copula, p = self.plan.copula.for_sector(loan.sector[0]), loan.default_probability(loan.maturity)[0]
        if (cycle := self.plan.cycle) is None:
            return conditional(copula, p, self.factors).T
        steps, place = np.unique(cycle.step_at(times), return_inverse=True)
        return np.array([conditional(copula, p, cycle.of_step(self.factors, step))[:, 0] for step in steps])[place]

    def rate_states(self, times: FloatArray) -> FloatArray | None:
        if self.rate_paths is None:
            return None
        return self.rate_paths[
            np.minimum(np.searchsorted(self.plan.rate_times, times - SAME_DATE), len(self.rate_paths) - 1)
        ]

    def fixings(self, dates: FloatArray) -> FloatArray | None:
        states = self.rate_states(dates[:-1])
        return None if states is None else self.rates.fixings(dates, states)  # type: ignore[no-any-return]
