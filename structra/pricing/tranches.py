"""The price of every tranche of a deal."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.engine.plan import Plan
from structra.errors import StructraError
from structra.market.rates import DiscountCurve
from structra.models.default_model import MODEL, DefaultModel
from structra.models.measure import MeasureChange
from structra.pricing.legs import Legs
from structra.pricing.losses.exact import Slices, check_priceable, integrate_losses, integrator_for
from structra.pricing.losses.exposures import Exposures
from structra.pricing.losses.integration import DEFAULT_TOLERANCE, TOLERANCE, Integral
from structra.pricing.monte_carlo import simulated_average
from structra.validators import COUPON, Instance, OneOf

DEAL = Instance(Deal, 'a Deal; to tranche a pool, use Deal.synthetic("name", pool, points=[0.03, 1])')

_METHOD = OneOf(("exact", "large_pool", "simulation"))
_ROUNDING = 1e-14
# A thin tranche's loss is a small difference of large numbers, and can come out this far below 0.
_CANCELLATION = 1e-9


def price(
    deal: Deal,
    model: DefaultModel,
    *,
    discount: float | DiscountCurve,
    method: str = "exact",
    settlement: str = "mid_period",
    running: float | Mapping[str, float] | None = None,
    measure: MeasureChange | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    scenarios: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """Protection on each tranche of `deal`, per unit of the tranche's notional: a row for each, junior first.

    The columns, each with its `_error`, are:

    - `expected_loss`: to maturity, undiscounted. It stops at the tranche's first balance.
    - `annuity`: the value of a yearly premium of 1 on the outstanding balance. Principal retires tranches from the top,
      and so shortens their annuities.
    - `protection`: the value of all write-downs, when the waterfall books them. On a note that capitalises interest it
      covers that interest too, and so can exceed `expected_loss`.
    - `spread`: protection / annuity. It is infinite for a tranche that is surely lost before it earns any premium.
    - `upfront`, if `running` is given: protection − running × annuity, paid to the seller of protection.

    On a deal with a `trade_date` they are as of cash settlement, and `annuity` and `upfront` are clean.

    The errors add up whichever of these apply:

    - **Quadrature** doubles its nodes until each leg settles to `tolerance`. The error is the last change and a
      sixteenth of the one before, which is usually far above the true error. There is a warning if the limit on work
      leaves over 0.5%. At a correlation of 1, the jumps are integrated exactly.
    - **A `SectorCopula` under `"large_pool"`** is integrated on Sobol points. The error is the last change and half of
      the one before, which is about the size of the true error.
    - **Losses that share no lattice**, and random recoveries, are each split between two lattice points in a way that
      keeps the mean. The lattice is refined while that is cheap. The error is the change from coarser lattices: an
      estimate, not a bound.
    - **Rep lines** of up to about 1,000 borrowers in all, or whose borrowers are far bigger than the rest, are counted
      name by name. Larger ones become one binomial variable, shifted and stretched to their total's mean, variance and
      skew. The error is the change from three cruder binomials. It is usually several times the true error, and a
      lower `tolerance` does not shrink it. Under a `SectorCopula`, large lines take seconds.
    - **Sampled factors** serve a copula with no `quadrature`, a measure that draws its own factors, and, with a
      warning, a `quadrature` that stops growing without listing all the states. Prices are taken on strata of the
      draws. The error is a standard error, about 0.1% of a junior spread.
    - **States too rare to matter** are left out: about 1e-12 of probability, and less where defaults are rare. The
      error holds that probability and, for rounding, 1e-13 of the highest default probability on the whole pool.
    - **A default probability below 1e-5** may be partly missed by sampled factors, or by a `quadrature` that does not
      reach far enough. The error bounds the loss that goes with the part missed, and can exceed the price.
    - **Simulation** gives a standard error. It is 0 for a tranche that no scenario hits; use a `FactorShift` there.

    Under the built-in copulas, the tranches' losses add up to the pool's at default probabilities down to 1e-15. A
    tranche whose loss is below about 1e-13 of the pool's is lost in rounding, as its error shows. The same holds for
    `price_basket` and `loss_distribution`.

    Args:
        deal: Only simulation takes a nested deal, a `Priority`, coupons whose excess spread absorbs losses, a
            `recovery_lag`, a `Collateral` or `payment_dates`. A deal with an interest-only strip is refused.
        model: Any copula; for simulation, any default model.
        discount: A flat continuous rate, or a `DiscountCurve`.
        method: `"exact"` convolves the names given the copula's factors. It takes up to 20,000 unlike borrowers, and
            fewer if they amortise over hundreds of periods; like borrowers count as one. `"large_pool"` takes the loss
            given the factors as its mean. `"simulation"` runs the engine.
        settlement: `"mid_period"` pays a loss at the middle of its period, with half the period's premium on it.
            `"period_end"` pays it at the end, with no premium.
        running: A running spread, or `{tranche: spread}`. A tranche that it leaves out has an `upfront` of 0, as that
            is quoted at its `spread`.
        measure: A change of measure. Without one, the loans' curves are used as given.
        tolerance: The error that quadrature and lattice aim for, relative to each leg. A leg below 1% is measured
            against 1%, or against the highest default probability if that is lower still.
        scenarios: How many to simulate; or how many factors to draw where they are sampled, by default two million.
        seed: For those draws. Without one, a simulation is fresh each time, and the other methods repeat.
        workers: Threads to use, as in `simulate`. Only a simulation uses them.
        executor: An executor or a Dask `Client` to run a simulation, as in `simulate`.
    """
    owner = "price"
    DEAL.check(owner, "deal", deal)
    MODEL.check(owner, "model", model)
    TOLERANCE.check(owner, "tolerance", tolerance)
    legs, spreads = Legs.of_deal(owner, deal, discount, settlement), running_spreads(owner, deal, running)
    if _METHOD.check(owner, "method", method) == "simulation":
        if scenarios is None:
            raise StructraError(f'{owner}: method="simulation" needs scenarios. Give a number, such as 100_000.')
        plan = Plan.build(owner, deal, model, scenarios=scenarios, seed=seed, measure=measure)
        estimate = simulated_average(plan, legs, workers, executor)
    else:
        copula = check_priceable(owner, deal, model, 'Use method="simulation".')
        exposures, slices = Exposures.of(owner, deal, copula, measure), Slices.of(deal)
        integrator = integrator_for(owner, exposures, measure, tolerance=tolerance, scenarios=scenarios, seed=seed)
        integrator = attrs.evolve(integrator, leverage=deal.pool.balance / np.diff(slices.edges))
        estimate, _ = integrate_losses(exposures, integrator, functools.partial(slices.values, legs), method)
    nodes = pd.Index([deal.node(tranche.name) for tranche in deal.tranches[::-1]], name="node")
    return price_table(estimate, nodes, None if running is None else spreads)


def running_spreads(owner: str, deal: Deal, running: float | Mapping[str, float] | None) -> FloatArray:
    """Each tranche's running spread, junior first; NaN where none is given."""
    spreads = np.full(len(deal.tranches), np.nan)
    if running is not None and hasattr(running, "items"):
        for name, spread in running.items():
            position = deal.position(str(name).removeprefix(deal.node("")))
            if not np.isnan(spreads[position]):
                raise StructraError(f'{owner}: running names the tranche "{name}" twice. Keep one spread for it.')
            spreads[position] = COUPON.check(owner, f'the running spread of "{name}"', spread)
    elif running is not None:
        spreads[:] = COUPON.check(owner, "running", running)
    return spreads[::-1]


def price_table(estimate: Integral, index: pd.Index, running: FloatArray | None) -> pd.DataFrame:
    """The table of prices, from expected loss, annuity and protection, (3, rows)."""
    # Losses are rounded on the scale of the largest, however small that is, and annuities on the scale of a year.
    scales = np.maximum(estimate.value.max(axis=1, keepdims=True), [[0], [1], [0]])
    dust = np.where((estimate.value < _ROUNDING * scales) & (estimate.value > -_CANCELLATION), estimate.value, 0.0)
    loss, annuity, protection = estimate.value - dust
    deviations = list(estimate.plus(dust).deviations.transpose(1, 0, 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A tranche that is surely lost before it earns any premium has no finite spread.
        spread = protection / annuity
        deviations.append(np.where(annuity > 0, (deviations[2] - spread * deviations[1]) / annuity, 0.0))
    values = [loss, annuity, protection, spread]
    if running is not None:
        quoted, running = ~np.isnan(running), np.nan_to_num(running)
        values.append(np.where(quoted, protection - running * annuity, 0.0))
        deviations.append(np.where(quoted, deviations[2] - running * deviations[1], 0.0))
    errors = np.hypot.reduce(deviations, axis=1)
    return pd.DataFrame(np.vstack([values, errors]).T, index=index, columns=_columns(len(values)).copy())


@functools.cache
def _columns(count: int) -> pd.Index:
    names = ["expected_loss", "annuity", "protection", "spread", "upfront"][:count]
    return pd.Index([*names, *(f"{name}_error" for name in names)])
