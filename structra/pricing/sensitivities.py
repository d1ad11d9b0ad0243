"""What each name's spread, and its sudden default, do to each tranche."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray, IntArray
from structra.deals.deal import Deal
from structra.errors import StructraError
from structra.market.curves import probability_of
from structra.market.rates import DiscountCurve
from structra.models.copula import COPULA, CopulaModel
from structra.models.copulas.sector import SectorCopula
from structra.models.measure import MeasureChange
from structra.pricing.legs import Legs
from structra.pricing.losses.exact import COARSE, Slices, check_priceable, integrate_losses, integrator_for
from structra.pricing.losses.exposures import Exposures
from structra.pricing.losses.integration import TOLERANCE, Integrator, States
from structra.pricing.losses.pool_losses import PoolLosses
from structra.pricing.tranches import DEAL, running_spreads

_BASIS_POINT = 1e-4
_CELLS = 2**22


def name_sensitivities(
    deal: Deal,
    model: CopulaModel,
    *,
    discount: float | DiscountCurve,
    settlement: str = "mid_period",
    running: float | Mapping[str, float] | None = None,
    measure: MeasureChange | None = None,
    tolerance: float = 1e-3,
    scenarios: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """What the seller of protection on each whole tranche gains, in currency: a row for each (node, name).

    `spread_delta` is for a rise of 1 bp in the name's spread, taken as 1 bp / (1 − recovery) on its hazard at all
    times. `jump_to_default` is for its default today, the payout included, with the other names' curves unchanged.
    Each has its `_error`. A name is its `obligor`, or else its loan's position in the pool.

    Both are exact repricings, but the names share the work. The pool's loss distribution without each name is built
    by halving: add up one half of the names, and split the other half in the same way. The changed name is then
    added back.

    Args:
        deal: One that `price` takes without simulation. Rep lines are refused, since a line is not one name.
        model: Any copula.
        discount: A flat continuous rate, or a `DiscountCurve`.
        settlement: When a loss is paid, as in `price`.
        running: The spread that the tranches earn, or `{tranche: spread}`; by default today's fair spreads.
        measure: A change of measure. Without one, the loans' curves are used as given.
        tolerance: The relative error to aim for, as in `price`.
        scenarios: How many factors to draw, where they must be sampled, as in `price`.
        seed: For those draws. Without one, they repeat.
    """
    owner = "name_sensitivities"
    DEAL.check(owner, "deal", deal)
    COPULA.check(owner, "model", model)
    TOLERANCE.check(owner, "tolerance", tolerance)
    check_priceable(owner, deal, model, "Change the name's curve and price it by simulation instead.")
    for row in np.flatnonzero(deal.pool.loans.borrowers > 1)[:1]:
        raise StructraError(
            f'{owner}: in Deal "{deal.name}", the loan at position {row} has borrowers='
            f"{deal.pool.loans.borrowers[row]:,.0f}, so it is not one name. List its borrowers as separate loans, "
            "as Pool.repeat does; or change the line's curve and call price again."
        )
    legs, slices = Legs.of_deal(owner, deal, discount, settlement), Slices.of(deal)
    spreads, exposures = running_spreads(owner, deal, running), Exposures.of(owner, deal, model, measure)
    integrator = integrator_for(owner, exposures, measure, tolerance=tolerance, scenarios=scenarios, seed=seed)
    today, losses = integrate_losses(exposures, integrator, functools.partial(slices.values, legs))
    _, annuity, protection = today.value
    fair = np.divide(protection, annuity, out=np.zeros_like(annuity), where=annuity > 0)
    # A first period of no length is added: what is lost in it is paid today.
    from_today = Legs(np.append(0.0, legs.premium), np.append(0.0, legs.accrual), np.append(1.0, legs.payout))
    holder = _Holder(slices, from_today, np.where(np.isnan(spreads), fair, spreads), integrator, losses.resolution)

    # Each class has two distributions for each date, which limits how many are taken together. Sectors that are
    # integrated one by one are taken one by one.
    points = deal.pool.balance / losses.lattice(len(exposures.last_steps) - 1).unit
    size = max(int(_CELLS / len(exposures.times) / points), 1)
    by_class = np.empty((len(exposures.counts), 4, len(annuity)))
    blocks = [part for _, part in exposures.sectors] if isinstance(model, SectorCopula) else [np.arange(len(by_class))]
    for block in blocks:
        for classes in np.split(block, range(size, len(block), size)):
            by_class[classes] = holder.gains(exposures, classes)

    loans, first = exposures.obligors.loans, np.unique(exposures.obligors.of_loan, return_index=True)[1]
    names = pd.Index([int(row) if loans.obligor[row] is None else loans.obligor[row] for row in first])
    nodes = [deal.node(tranche.name) for tranche in deal.tranches[::-1]]
    return pd.DataFrame(
        by_class[exposures.class_of].transpose(2, 0, 1).reshape(-1, 4),
        index=pd.MultiIndex.from_product([nodes, names], names=["node", "name"]),
        columns=["spread_delta", "jump_to_default", "spread_delta_error", "jump_to_default_error"],
    )


@attrs.frozen(eq=False)
class _Holder:
    """One who has sold protection on all of each tranche, at `spreads`."""

    slices: Slices
    legs: Legs
    spreads: FloatArray
    integrator: Integrator
    resolution: float

    def gains(self, exposures: Exposures, classes: IntArray) -> FloatArray:
        """The delta and the jump of one name of each class, and their errors: (classes, 4, tranches)."""
        loans, starts = exposures.loans, np.flatnonzero(np.diff(exposures.owner, prepend=-1))
        lost = loans.balance * (1 - exposures.recoveries(None, 1)[0, :, 0])
        balance, loss = exposures.by_class(np.array([loans.balance, lost]), axis=1)[:, classes]
        times = np.minimum(exposures.times[:, None], np.maximum.reduceat(loans.maturity, starts)[classes])
        rise = np.divide(_BASIS_POINT * balance, loss, out=np.zeros_like(loss), where=loss > 0)
        usual = exposures.probability[:, classes]
        wider = usual + (1 - usual) * probability_of(rise * times)
        cases = _with_stand_ins(exposures, classes, wider)
        # On this scale each gain is about 1 for the tranche that takes all of the name's risk.
        scale = np.array([_BASIS_POINT * times[-1] * balance, balance])[..., None]

        def integrand(losses: PoolLosses, states: States) -> FloatArray:
            _, annuity, protection = self.slices.values(self.legs, losses, states)
            values = (self.spreads * annuity - protection) * np.diff(self.slices.edges)
            return (values[1:] - values[0]).reshape(2, len(classes), -1) / scale

        fine, p = PoolLosses(cases, self.resolution), np.append(exposures.probability, wider)
        integral = self.integrator.average(lambda states: integrand(fine, states), p, fine.cost)
        if not fine.is_exact:
            probe, coarse = self.integrator.probe(p), PoolLosses(cases, COARSE * self.resolution)
            integral = integral.plus(integrand(fine, probe) - integrand(coarse, probe))
        return np.vstack([integral.value * scale, integral.error * scale]).swapaxes(0, 1)


def _with_stand_ins(exposures: Exposures, classes: IntArray, wider: FloatArray) -> Exposures:
    """With a first period of no length, and these cases: no change; each class `wider`; each in default today."""
    replaced = np.concatenate([classes[:1], classes, classes])
    source = np.append(np.arange(len(exposures.counts)), replaced)
    loans_of = np.split(np.arange(len(exposures.owner)), np.flatnonzero(np.diff(exposures.owner)) + 1)
    rows = np.concatenate([loans_of[group] for group in source])
    probability = np.vstack([np.zeros(len(source)), exposures.probability[:, source]])
    probability[1:, -2 * len(classes) : -len(classes)], probability[:, -len(classes) :] = wider, 1.0
    return attrs.evolve(
        exposures,
        replaced=replaced,
        counts=np.pad(exposures.counts, (0, len(replaced))),
        sectors=tuple((name, np.flatnonzero(np.isin(source, members))) for name, members in exposures.sectors),
        times=np.append(0.0, exposures.times),
        probability=probability,
        last_steps=np.append(0, exposures.last_steps + 1),
        loans=exposures.loans.take(rows),
        owner=np.repeat(np.arange(len(source)), np.bincount(exposures.owner)[source]),
        at_default=np.vstack([exposures.loans.balance, exposures.at_default])[:, rows],
        closing=np.vstack([exposures.loans.balance, exposures.closing])[:, rows],
    )
