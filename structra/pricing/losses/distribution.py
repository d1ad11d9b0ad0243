"""The distribution of a pool's loss at one date."""

import attrs
import numpy as np
import pandas as pd

from structra.deals.deal import Deal
from structra.deals.pool import Pool
from structra.deals.table import BULLET
from structra.errors import StructraError
from structra.models.copula import COPULA, CopulaModel
from structra.models.measure import MeasureChange
from structra.pricing.losses.exact import COARSE, affordable_losses, check_priceable, integrator_for
from structra.pricing.losses.exposures import Exposures, refuse_cutoff
from structra.pricing.losses.integration import DEFAULT_TOLERANCE, TOLERANCE, Integral
from structra.pricing.losses.large_lines import MOST_COUNTED
from structra.pricing.losses.pool_losses import PoolLosses
from structra.validators import TERM, Instance

_SUBJECT = Instance((Deal, Pool), "a Pool or a Deal")
_ROUNDING = 1e-15
# Bullets take one date and one outcome each, so larger lines of them can have a row for every default.
_MOST_COUNTED_BULLETS = 20_000


def loss_distribution(
    pool: Pool | Deal,
    model: CopulaModel,
    *,
    horizon: float | None = None,
    measure: MeasureChange | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    scenarios: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """The `probability` of each loss rate by `horizon`, and the `cumulative` probability of it or less, with errors.

    The rows are evenly spaced. If the losses share no lattice, each is split between two rows in a way that keeps the
    mean: `cumulative_error` then includes the effect of that, and `attrs["exact"]` is False.

    Rep lines of bullets with fixed recoveries are counted one by one up to 20,000 borrowers. Larger lines are split
    between rows, and under a `SectorCopula` their quadrature may stop early, with a warning.

    Args:
        pool: A pool, which amortises quarterly; or a deal, which stands for its pool. Time is in plain years, so
            `payment_dates` and a `cutoff` are refused, and so is a deal that buys loans.
        model: Any copula.
        horizon: In years; by default the maturity.
        measure: A change of measure. Without one, the loans' curves are used as given.
        tolerance: The relative error to aim for, as in `price`.
        scenarios: How many factors to draw, where they must be sampled, as in `price`.
        seed: For those draws. Without one, they repeat.
    """
    owner = "loss_distribution"
    _SUBJECT.check(owner, "pool", pool)
    COPULA.check(owner, "model", model)
    TOLERANCE.check(owner, "tolerance", tolerance)
    if isinstance(pool, Pool):
        refuse_cutoff(owner, pool)
    elif pool.payment_dates is not None:
        raise StructraError(
            f'{owner}: Deal "{pool.name}" has payment_dates, closing on {pool.payment_dates.closing}, but {owner} '
            "counts plain years from today and has no calendar. Use simulate, or pass a Pool without a cutoff."
        )
    elif pool.buying:
        raise StructraError(
            f'{owner}: Deal "{pool.name}" buys loans, so its loss depends on its waterfall. Use simulate, or pass its '
            "pool for the loss on the loans that it has today."
        )
    whole = pool if isinstance(pool, Deal) else Deal.synthetic("pool", pool, points=[1])
    term = whole.term if horizon is None else TERM.check(owner, "horizon", horizon)
    if whole.maturity is not None and term > whole.term:
        raise StructraError(
            f'{owner}: horizon is {term:g} years, past the maturity of Deal "{whole.name}" ({whole.term:g}). '
            "Shorten it, or pass the deal's pool."
        )
    deal = Deal.synthetic(whole.name, whole.pool, points=[1], frequency=whole.frequency, maturity=whole.term)
    check_priceable(owner, deal, model, "Use simulate.")
    loans, prepays = deal.pool.loans, any(group.prepayment for group in deal.pool.groups.values())
    plain = (loans.amortization == BULLET).all() and not loans.recovery_model.given.any() and not prepays
    most_counted = _MOST_COUNTED_BULLETS if plain else MOST_COUNTED
    exposures = Exposures.of(owner, attrs.evolve(deal, maturity=min(term, whole.term)), model, measure, most_counted)
    if exposures.steady:
        exposures = attrs.evolve(exposures, probability=exposures.probability[-1:], last_steps=np.zeros(1, dtype=int))

    integrator = integrator_for(owner, exposures, measure, tolerance=tolerance, scenarios=scenarios, seed=seed)
    losses, p, last = affordable_losses(owner, exposures), exposures.probability.ravel(), len(exposures.last_steps) - 1
    masses = integrator.average(losses.distribution, p, losses.cost)
    amounts = np.arange(len(masses.value)) * losses.lattice(last).unit
    probability = np.maximum(masses.value, 0)
    cumulative = Integral(np.minimum(probability.cumsum(), 1), masses.deviations.cumsum(axis=1))
    if not losses.is_exact:
        coarse, probe = PoolLosses(exposures, COARSE), integrator.probe(p)
        rough = coarse.distribution(probe).cumsum()
        below = np.minimum(amounts / coarse.lattice(last).unit + 1e-9, len(rough) - 1).astype(int)
        usual = losses.distribution(probe).cumsum()
        if exposures.counted.any():
            cumulative = cumulative.plus(usual - rough[below])
        if exposures.lines is not None:  # Their loss is split once, so it lands within a row of where it belongs.
            cumulative = cumulative.plus(probability + np.append(probability[1:], 0))
        for rival in losses.rivals():
            cumulative = cumulative.plus(usual - rival.distribution(probe).cumsum())

    greatest = exposures.counts[exposures.owner] @ (exposures.at_default[0] * (1 - exposures.loans.recovery))
    rows = 1 + np.flatnonzero((amounts <= greatest * (1 + 1e-12)) | (probability > _ROUNDING * p.max()))[-1]
    columns = {
        "probability": probability,
        "cumulative": cumulative.value,
        "probability_error": masses.error,
        "cumulative_error": cumulative.error,
    }
    # Rounded, so that 0.03 finds the row of a 3% loss.
    rates = pd.Index(np.round(amounts / deal.pool.balance, 14), name="loss_rate")
    frame = pd.DataFrame(columns, index=rates).iloc[:rows].copy()
    frame.attrs["exact"] = losses.is_exact
    return frame
