"""From noisy means of inner scenarios to values: a regression on the state, and a share of what it leaves over."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import interpolate, linalg, special

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import split_rows

_ORDER, _FOLDS = 4, 3
_FEWEST, _FEWEST_IN_BAND = 12, 40
# The penalties to try on a spline's roughness, and on its slopes', in scenarios' worth.
_STIFFNESS = (0.01, 1.0, 100.0, 1e4, 1e6)
_SLOPE_STIFFNESS = (0.1, 30.0, 1e4, 1e8)
# The residuals' own variance counts once it is this many standard errors.
_SIGNIFICANT = 2.0


def smoothed(
    means: FloatArray, noise: FloatArray, copies: int, indexes: Sequence[FloatArray], others: FloatArray
) -> FloatArray:
    """Each scenario's value, from the `means` of its `copies` inner scenarios, whose variance is about `noise`.

    It fits a spline in each of `indexes` in turn, and last in the fit so far. Each has slopes on the `others`,
    (drivers, scenarios), that change along it.
    """
    if len(means) < _FOLDS * _FEWEST or not np.ptp(means) or not noise.any():
        return means
    others = _whitened(others)
    fitted = np.full(len(means), means.mean())
    for index in (*indexes, None):
        fitted += _spline_fit(means - fitted, fitted if index is None else index, others)
    fitted = np.clip(fitted, means.min(), means.max())
    return fitted + _kept(means - fitted, noise, copies, fitted)


def _kept(residuals: FloatArray, noise: FloatArray, copies: int, fitted: FloatArray) -> FloatArray:
    """The residuals, scaled in each band of the fit to the variance that is not noise.

    All of them would widen the tails by the noise, and none would narrow them by what the drivers miss.
    """
    kept, bands = np.empty(len(fitted)), _quantiles(fitted, 12, _FEWEST_IN_BAND)[1:-1]
    for rows in split_rows(np.searchsorted(bands, fitted)):
        total, doubt = np.mean(residuals[rows] ** 2), np.sqrt(2 * copies / (copies + 1) * np.sum(noise[rows] ** 2))
        own, doubt = total - noise[rows].mean(), _SIGNIFICANT * doubt / len(rows)
        kept[rows] = residuals[rows] * (math.sqrt((own - doubt**2 / own) / total) if own > doubt else 0.0)
    return kept


def _quantiles(values: FloatArray, count: int, fewest: int) -> FloatArray:
    """The ends, and about `count` values between, evenly spaced in normal score with `fewest` beyond the last."""
    reach = -special.ndtri(min(fewest / len(values), 0.5))
    levels = special.ndtr(np.linspace(-reach, reach, max(min(count, len(values) // (3 * fewest)), 2)))
    found = np.quantile(values, [0, *levels, 1])
    return np.asarray(found[np.diff(found, prepend=-np.inf) > 1e-9 * np.abs(found).max()])


def _whitened(drivers: FloatArray) -> FloatArray:
    """(scenarios, terms): a constant, and then the drivers' independent parts, each with a variance of 1."""
    drivers = drivers[drivers.std(axis=1) > 1e-9 * np.abs(drivers).max(axis=1)]
    drivers = (drivers - drivers.mean(axis=1, keepdims=True)) / drivers.std(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(drivers @ drivers.T / drivers.shape[1])
    parts = drivers.T @ (axes[:, variances > 1e-6] / np.sqrt(variances[variances > 1e-6]))
    return np.column_stack([np.ones(len(parts)), parts])


def _spline_fit(target: FloatArray, index: FloatArray, terms: FloatArray) -> FloatArray:
    """Σ spline(index) × term, as stiff as best predicts the scenarios that it is not fitted to; or 0 if none helps."""
    knots = _quantiles(index, min(round(len(index) ** 0.3), 28), _FEWEST)
    if len(knots) < 2:
        knots, index = np.array([-1.0, 1.0]), np.zeros(len(index))
    knots = np.pad(knots, _ORDER - 1, mode="edge")
    splines = interpolate.BSpline.design_matrix(np.clip(index, knots[0], knots[-1]), knots, _ORDER - 1)
    heights, first = splines.data.reshape(-1, _ORDER), splines.indices[::_ORDER]
    count, width = splines.shape[1], terms.shape[1]
    fold = np.arange(len(target)) % _FOLDS
    grams, moments = np.zeros((_FOLDS, count * width, count * width)), np.zeros((_FOLDS, count * width))
    for rows in split_rows(first * _FOLDS + fold):
        own = slice(first[rows[0]] * width, (first[rows[0]] + _ORDER) * width)
        design = (heights[rows, :, None] * terms[rows, None]).reshape(len(rows), -1)
        grams[fold[rows[0]], own, own] += design.T @ design
        moments[fold[rows[0]], own] += target[rows] @ design

    slopes, gram, moment = np.diag(np.arange(width) > 0).astype(float), grams.sum(axis=0), moments.sum(axis=0)
    steps, bends = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    of_level, of_slopes = np.kron(bends.T @ bends, np.eye(width) - slopes), np.kron(steps.T @ steps, slopes)
    of_slopes += 1e-4 * np.kron(np.eye(count), slopes)
    best, chosen = 0.0, None
    for level, slope in itertools.product(_STIFFNESS, _SLOPE_STIFFNESS):
        penalty = level * of_level + slope * of_slopes + 1e-6 * np.eye(len(gram))
        fits = [
            _solved(gram - left_out + penalty, moment - its, width)
            for left_out, its in zip(grams, moments, strict=True)
        ]
        gain = sum(fit @ (2 * its - left_out @ fit) for fit, left_out, its in zip(fits, grams, moments, strict=True))
        if gain > best:
            best, chosen = gain, penalty
    if chosen is None:
        return np.zeros(len(target))
    return np.asarray(
        np.einsum("st,st->s", splines @ _solved(gram + chosen, moment, width).reshape(count, width), terms)
    )


def _solved(matrix: FloatArray, vector: FloatArray, width: int) -> FloatArray:
    """A spline overlaps only its neighbours, so the matrix is banded."""
    rows: IntArray = np.arange(min(_ORDER * width, len(matrix)))[:, None] + np.arange(len(matrix))
    return np.asarray(linalg.solveh_banded(matrix[rows % len(matrix), np.arange(len(matrix))], vector, lower=True))
