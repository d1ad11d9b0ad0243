"""The conformance check of copulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from structra.arrays import FloatArray
from structra.models.copula import COPULA, CopulaModel, LatentCopula, conditional, draw_factors
from structra.models.parameters import fields_of
from structra.testing.probes import calling, check_draws, fail, pickled_copy, sampling_bound
from structra.validators import LEVEL, Whole

_QUADRATURE_SIZE = 256


def check_copula(
    model: CopulaModel,
    *,
    probabilities: Sequence[float] = (0.001, 0.01, 0.05, 0.2, 0.5),
    sectors: Sequence[str] | None = None,
    scenarios: int = 200_000,
    seed: int = 0,
) -> None:
    """Raise a `StructraError` that says what is wrong, unless `model` behaves as a `CopulaModel` must.

    It checks shapes, range, monotonicity, repeatability, pickling and the marginals, and whichever optional methods
    the model has. Marginals are tested to 5.5 standard errors: more `scenarios` find a smaller bias.

    Args:
        model: The copula.
        probabilities: The default probabilities at which to test the marginals.
        sectors: The sectors to test; by default the keys of any mapping among the model's fields.
        scenarios: How many to draw.
        seed: Of the draws.
    """
    COPULA.check("check_copula", "model", model)
    p = np.unique(LEVEL.check_array("check_copula", "probabilities", probabilities))
    Whole(1_000).check("check_copula", "scenarios", scenarios)
    Whole(0).check("check_copula", "seed", seed)
    names = [] if sectors is None else [sectors] if isinstance(sectors, str) else list(sectors)
    with calling(model, "sample_factors", "It must return an array of shape (size, k)."):
        for size in (1, 7):
            draw_factors(model, np.random.default_rng(seed), size)
        check_draws(model, "sample_factors", lambda subject, rng: draw_factors(subject, rng, 2_000), seed)
    factors, copy = draw_factors(model, np.random.default_rng(seed), scenarios), pickled_copy(model)
    _check_normal_factor(model, factors)
    for name in names or _named_sectors(model) or [None]:
        view = COPULA.check(type(model).__name__, "what for_sector returned", model.for_sector(name))
        with calling(model, "conditional_probability", "It must take p (m,) and factors (size, k), and use NumPy."):
            _check_form(view, p, factors[:200])
        if not np.array_equal(
            conditional(copy.for_sector(name), p, factors[:200]), conditional(view, p, factors[:200])
        ):
            fail(model, "it gives other probabilities after pickling. Keep all of its state in its fields.")
        given = conditional(view, p, factors)
        _check_marginals(model, p, given)
        _check_quadrature(model, view, p, given)
        if isinstance(view, LatentCopula):
            _check_latent_form(view, p, factors[:200])


def _named_sectors(model: CopulaModel) -> list[Any]:
    return [key for field in (fields_of(model) or {}).values() if isinstance(field, Mapping) for key in field]


def _check_form(model: CopulaModel, p: FloatArray, factors: FloatArray) -> None:
    grid = np.unique(np.concatenate([p, special.expit(np.linspace(-16, 12, 225))]))
    given_p, given_factors = grid.copy(), factors.copy()
    table = conditional(model, given_p, given_factors).copy()
    if not (np.array_equal(given_p, grid) and np.array_equal(given_factors, factors)):
        fail(model, "conditional_probability changes its arguments. Work on copies.")
    if not np.array_equal(table, conditional(model, grid, factors)):
        fail(model, "conditional_probability gives different answers to the same question. It must draw nothing.")
    scenario, column = np.unravel_index(np.diff(table).argmin(), np.diff(table).shape)
    if table[scenario, column + 1] < table[scenario, column] - 1e-9:
        fail(
            model,
            f"conditional_probability falls from {table[scenario, column]:.6g} to {table[scenario, column + 1]:.6g} "
            f"as p rises from {grid[column]:.6g} to {grid[column + 1]:.6g}, at factors {factors[scenario]}. "
            "It must not fall.",
        )
    # The engine asks about any subset of scenarios and probabilities, in any order.
    for rows, columns in ((slice(1), slice(None, None, -7)), (slice(3, 8), slice(100, 101))):
        if not np.allclose(
            conditional(model, grid[columns], factors[rows]), table[rows, columns], rtol=1e-6, atol=1e-9
        ):
            fail(model, "an answer of conditional_probability depends on what else it is asked. Treat each one alone.")


def _tolerance(values: FloatArray, mean: FloatArray) -> FloatArray:
    return sampling_bound(np.minimum(values.var(axis=0), mean * (1 - mean)), len(values))


def _check_marginals(model: CopulaModel, p: FloatArray, given: FloatArray) -> None:
    means, allowed = given.mean(axis=0), _tolerance(given, p)
    for i in np.flatnonzero(np.abs(means - p) > allowed)[-1:]:
        fail(
            model,
            f"it does not keep the marginals: at p = {p[i]:g}, conditional_probability averages {means[i]:.6g} over "
            f"the factors, and sampling explains ±{allowed[i]:.2g}. Derive the threshold from their distribution.",
        )


def _check_quadrature(model: CopulaModel, view: CopulaModel, p: FloatArray, given: FloatArray) -> None:
    rule = model.quadrature(_QUADRATURE_SIZE)
    if rule is None:
        return
    nodes, weights = rule
    if np.ndim(nodes) != 2 or np.shape(weights) != (len(nodes),) or not abs(weights.sum() - 1) < 1e-6:
        fail(model, "quadrature must return factors (n, k) and weights (n,) that add up to 1.")
    at_nodes = conditional(view, p, nodes)
    for power, what in ((1, "default probability"), (2, "joint default probability")):
        integral, sampled = np.einsum("n,nm->m", weights, at_nodes**power), given**power
        for i in np.flatnonzero(np.abs(integral - sampled.mean(axis=0)) > _tolerance(sampled, p) + 0.02 * integral)[
            -1:
        ]:
            fail(
                model,
                f"quadrature gives a {what} of {integral[i]:.6g} at p = {p[i]:g}, but sample_factors gives "
                f"{sampled[:, i].mean():.6g}. They must describe the same factors.",
            )


def _check_normal_factor(model: CopulaModel, factors: FloatArray) -> None:
    if model.normal_factor is None:
        return
    if not 0 <= model.normal_factor < factors.shape[1]:
        fail(model, f"normal_factor is {model.normal_factor}, but there are {factors.shape[1]} factors. Count from 0.")
    levels = np.array([0.01, 0.16, 0.5, 0.84, 0.99])
    below = (factors[:, model.normal_factor, None] <= special.ndtri(levels)).astype(float)
    if (np.abs(below.mean(axis=0) - levels) > _tolerance(below, levels)).any():
        fail(model, f"normal_factor is {model.normal_factor}, but that factor is no standard normal. Make it None.")


def _check_latent_form(model: LatentCopula, p: FloatArray, factors: FloatArray) -> None:
    if not np.allclose(
        LatentCopula.conditional_probability(model, p, factors), conditional(model, p, factors), atol=1e-9
    ):
        fail(
            model, "conditional_probability disagrees with its threshold, location and scale. Leave it to LatentCopula."
        )
    levels = np.array([1e-6, 1e-3, 0.1, 0.5, 0.9, 0.999])
    if not np.allclose(model.noise_cdf(model.noise_quantile(levels)), levels, rtol=1e-4, atol=0):
        fail(model, "noise_quantile is not the inverse of noise_cdf. Correct one of them.")
