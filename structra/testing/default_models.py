"""The conformance check of default models."""

import contextlib
import functools

import attrs
import numpy as np
from scipy import special

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order
from structra.deals.loan import SAME_DATE, Loan
from structra.deals.pool import Assets, Pool
from structra.deals.table import LoanTable
from structra.engine.defaults.sampling import checked_sample
from structra.engine.pools.rep_lines import write_out
from structra.errors import StructraError
from structra.market.curves import CreditCurve
from structra.models.default_model import MODEL, DefaultModel, DefaultSample
from structra.models.obligors import Obligors
from structra.testing.probes import calling, check_draws, fail, pickled_copy, sampling_bound
from structra.validators import FLAG, Instance, Whole

_OWNER = "check_default_model"
_POOL = Instance((Pool, Deal), "a Pool or a Deal")
_CELLS = 2_000_000
_FEWEST_BATCHES = 20
_SHARES_OF_TERM = np.array([0.05, 0.2, 0.5, 0.75, 1.0])


def check_default_model(
    model: DefaultModel,
    *,
    pool: Pool | Deal | None = None,
    marginals: bool = True,
    scenarios: int = 50_000,
    seed: int = 0,
) -> None:
    """Raise a `StructraError` that says what is wrong, unless `model` behaves as a `DefaultModel` must.

    `sample_defaults` must return a `DefaultSample` of the right shapes, with no NaN. It must draw only from `rng`,
    draw each scenario afresh, keep nothing from call to call, leave `obligors` alone, and survive pickling. Each
    borrower must default as its curve says, to about 6 standard errors: more `scenarios` find a smaller bias.

    Args:
        model: The model. For a `CopulaModel`, `check_copula` tests more.
        pool: The loans to try it on, with all those beneath any tranches that it holds. Give them if the model needs
            a tape's columns, or certain sectors or curves. By default they are 24 invented loans of 23 borrowers.
        marginals: False for a model that is meant to leave the curves, as contagion on top of them does.
        scenarios: How many to draw.
        seed: Of the draws.
    """
    MODEL.check(_OWNER, "model", model)
    FLAG.check(_OWNER, "marginals", marginals)
    Whole(1_000).check(_OWNER, "scenarios", scenarios)
    Whole(0).check(_OWNER, "seed", seed)
    obligors = _obligors(_invented_pool() if pool is None else _POOL.check(_OWNER, "pool", pool))
    unused = pickled_copy(model)
    try:
        _check_shapes(model, obligors, seed)
    except StructraError as error:
        hint = " It was tried on invented loans; if it needs others, pass them as pool=." * (pool is None)
        raise StructraError(f"{error}{hint}") from error.__cause__
    size = int(np.clip(_CELLS // len(obligors.loans), 2, scenarios // _FEWEST_BATCHES))
    draw = functools.partial(_all_drawn, obligors, size)
    check_draws(model, "sample_defaults", draw, seed)
    _check_memory(model, unused, obligors, size, seed)
    _check_defaults(model, obligors, size, -(-scenarios // size), seed, marginals)


def _invented_pool() -> Pool:
    curves = [CreditCurve.from_hazard(hazard) for hazard in (0.004, 0.03, 0.08)]
    curves.insert(1, CreditCurve.from_hazard({2: 0.01, 5: 0.04}))
    loans = [
        Loan(
            balance=1 + i % 5,
            maturity=(5, 3, 1.6)[i % 3],
            curve=curves[i % 4],
            recovery=0.4,
            rating=("Baa", "Ba", "B", "Caa")[i % 4],
            sector=("banks", "retail")[i // 12],
            obligor="twice" if i in (3, 7) else None,
        )
        for i in range(24)
    ]
    return Pool(loans)


def _obligors(pool: Pool | Deal) -> Obligors:
    """As a simulation of quarterly deals would show them."""
    pool = pool.pool if isinstance(pool, Deal) else pool
    beneath = deals_in_order(tuple({held.deal.name: held.deal for held in pool.holdings}.values()))
    loans = LoanTable.concatenate([*(deal.pool.loans for deal in beneath), pool.loans])
    (group,) = Deal.synthetic("pool", Pool(Assets(loans)), points=[1], frequency=4).loan_groups
    return Obligors.of(write_out(_OWNER, group, loans, counts=False)[0], group.dates[1:])


def _sample(model: DefaultModel, rng: np.random.Generator, obligors: Obligors, size: int) -> DefaultSample:
    given = attrs.evolve(
        obligors, of_loan=obligors.of_loan.copy(), maturity=obligors.maturity.copy(), times=obligors.times.copy()
    )
    with calling(model, "sample_defaults", f"It was asked for {size:,} scenarios of {len(obligors):,} borrowers."):
        sample = checked_sample(model, obligors, model.sample_defaults(rng, given, size), size)
    for field in ("of_loan", "maturity", "times"):
        if not np.array_equal(getattr(given, field), getattr(obligors, field)):
            fail(model, f"sample_defaults changes obligors.{field}, which all chunks share. Work on a copy.")
    return sample


def _all_drawn(obligors: Obligors, size: int, model: DefaultModel, rng: np.random.Generator) -> FloatArray:
    """The times, the factors and any recoveries, side by side."""
    parts = attrs.astuple(_sample(model, rng, obligors, size), recurse=False)
    return np.nan_to_num(np.hstack([part for part in parts if part is not None]), posinf=-1)


def _check_shapes(model: DefaultModel, obligors: Obligors, seed: int) -> None:
    with calling(model, "check", "It may only refuse, with a StructraError."):
        model.check(obligors)
    samples = [_sample(model, np.random.default_rng(seed), obligors, size) for size in (1, 7, 7)]
    if len({np.shape(sample.factors)[1] for sample in samples}) > 1:  # type: ignore[arg-type]
        fail(model, "sample_defaults returns more factors for one size than for another. Their shape is (size, k).")
    if np.shares_memory(samples[1].times, samples[2].times):
        fail(model, "sample_defaults returns the same array in each call, and chunks run at once. Make a new one.")


def _check_memory(model: DefaultModel, unused: DefaultModel, obligors: Obligors, size: int, seed: int) -> None:
    """A copy that has first met other borrowers must draw as the model does."""
    loans = obligors.loans.take(np.arange(len(obligors.loans))[::-1])
    others = Obligors.of(attrs.evolve(loans, hazard_scale=loans.hazard_scale / 2), obligors.times)
    with contextlib.suppress(StructraError, ValueError):  # A model may serve one pool only.
        unused.check(others)
        _sample(unused, np.random.default_rng(seed), others, size)
    unused.check(obligors)
    usual, after_others = (_all_drawn(obligors, size, it, np.random.default_rng(seed)) for it in (model, unused))
    if not np.array_equal(usual, after_others):
        fail(
            model,
            "sample_defaults remembers the first borrowers that it met, and one model serves many pools and stresses. "
            "Work everything out from obligors in each call.",
        )


def _check_defaults(
    model: DefaultModel, obligors: Obligors, size: int, batches: int, seed: int, marginals: bool
) -> None:
    dates = obligors.times[np.unique(np.ceil(_SHARES_OF_TERM * len(obligors.times)).astype(int) - 1)]
    ends = np.minimum(dates, obligors.maturity[:, None])
    defaults, shares = np.zeros(ends.shape), np.empty((batches, size, len(dates)))
    for batch, rng in enumerate(np.random.default_rng(seed).spawn(batches)):
        has_defaulted = _sample(model, rng, obligors, size).times[..., None] <= ends + SAME_DATE
        defaults += has_defaulted.sum(axis=0)
        shares[batch] = has_defaulted.mean(axis=1)
    _check_independence(model, shares[..., -1])
    if not marginals:
        return
    count, p = batches * size, obligors.default_probability(ends)
    remedy = "Map uniforms to times with obligors.default_times; or, if that is meant, pass marginals=False."
    # All the borrowers together show a common bias sooner than any one of them does.
    found, meant = shares.mean(axis=(0, 1)), p.mean(axis=0)
    allowed = sampling_bound(shares.var(axis=(0, 1)), count, len(dates))
    for i in np.flatnonzero(np.abs(found - meant) > allowed)[-1:]:
        fail(
            model,
            f"it does not keep the marginals: {found[i]:.3%} of the borrowers default by {dates[i]:g} years, their "
            f"curves say {meant[i]:.3%}, and sampling explains ±{allowed[i]:.3%}. {remedy}",
        )
    found, allowed = defaults / count, sampling_bound(p * (1 - p), count, p.size)
    for at in map(tuple, np.argwhere(np.abs(found - p) > allowed)[-1:]):
        fail(
            model,
            f"it does not keep the marginals: borrower {at[0]} defaults by {ends[at]:g} years in {found[at]:.3%} of "
            f"scenarios, its curve says {p[at]:.3%}, and sampling explains ±{allowed[at]:.3%}. {remedy}",
        )


def _check_independence(model: DefaultModel, shares: FloatArray) -> None:
    """The share that defaults, (batches, size), must vary no more between batches than its scenarios explain."""
    batches, size = shares.shape
    # Rare bad scenarios would upset a test of variances, so it is one of being above the median.
    is_high = shares > np.median(shares)
    chance = is_high.mean()
    spread = size * np.square(is_high.mean(axis=1) - chance).sum()
    if is_high.sum() > 10 * batches and spread > 2 * special.chdtri(batches - 1, 1e-7) * chance * (1 - chance):
        fail(
            model,
            "the scenarios of one call to sample_defaults move together. Draw every common factor once for each "
            "scenario, with shape (size, 1), and not once for the call.",
        )
