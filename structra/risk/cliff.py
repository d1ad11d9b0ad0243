"""The cliff: each node's loss against systematic risk."""

import itertools
from collections.abc import Sequence
from typing import Any, final

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from structra.arrays import FloatArray
from structra.engine.results.result import Simulation
from structra.engine.results.statistics import Distribution
from structra.errors import StructraError, show
from structra.risk.nodes import SIMULATION, chosen_nodes
from structra.risk.systematic import SystematicRisk
from structra.validators import LEVEL, Whole

_OWNER = "cliff"
_LEAST_IN_BIN = 40
FEWEST_SCENARIOS = 5 * _LEAST_IN_BIN
_REDRAWS = 200


@final
@attrs.frozen(eq=False, repr=False)
class Cliff:
    """What `cliff` returns.

    Attributes:
        curves: A row for each node and bin of `systematic_risk`: the bin's `probability`, the `expected_loss` in it
            with its error, and the ends of the band, `low` and `high`.
        band: The share of a bin's outcomes that lies between `low` and `high`.
    """

    curves: pd.DataFrame
    band: float
    _summary: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """A row for each node: `start`, `end` and `steepness`, each with its error.

        `start` and `end` are the systematic risks at which the expected loss rises through the two losses of
        `between`; NaN if it does not within the scenarios drawn. `steepness` is the curve's mean slope between those
        losses, as far as it was drawn, in loss rate per standard deviation: per unit of V, for a Gaussian copula.
        """
        return self._summary.copy()

    def __repr__(self) -> str:
        return f"Cliff({len(self._summary)} nodes, {len(self.curves) // len(self._summary)} bins)"

    def _repr_html_(self) -> str:
        return self._summary.to_html(max_rows=60)


def cliff(
    result: Simulation,
    nodes: str | Sequence[str] | None = None,
    *,
    band: float = 0.9,
    between: tuple[float, float] = (0.05, 0.95),
    bins: int = 200,
    rank_by: ArrayLike | None = None,
) -> Cliff:
    """Each node's loss rate against systematic risk: the probability that the common factors turn out better.

    For a `GaussianCopula` that is 1 − Φ(V). For any other copula, factors are better if, given them, less of the
    graph's loan balance is expected to default.

    Args:
        result: What `simulate` returned, with its scenarios kept.
        nodes: By default, all that it tracked.
        band: The share of outcomes that the band of dispersion holds; the rest lie equally above and below it.
        between: The expected loss rates at which the cliff is said to start and to end.
        bins: At most this many, equally wide in standard deviations, and merged until each has 40 scenarios.
        rank_by: Instead, rank the scenarios by these numbers, higher for worse. A model that is no copula needs it.
    """
    names = chosen_nodes(_OWNER, SIMULATION.check(_OWNER, "result", result), nodes)
    LEVEL.check(_OWNER, "band", band)
    Whole(2, 10_000).check(_OWNER, "bins", bins)
    ends = LEVEL.check_array(_OWNER, "between", between)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise StructraError(f"{_OWNER}: between is {show(between)}; give two rising loss rates, like (0.05, 0.95).")
    risk = SystematicRisk.of(_OWNER, result, rank_by)
    edges = _bin_edges(risk.scores, bins)

    def total(values: FloatArray) -> FloatArray:
        return np.add.reduceat(values, edges[:-1])

    mass, counts = total(risk.weights), np.diff(edges)
    shares = risk.weights / np.repeat(mass, counts)
    scores = total(shares * risk.scores)
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((_REDRAWS, len(scores)))
    other_scores = _redraw_scores(rng, scores, total(risk.weights**2) * risk.estimated / result.scenarios**2)

    curves, rows, loss_rates = {}, [], result.loss_rates
    for node in names:
        rates = loss_rates[node].to_numpy()[risk.order]
        mean = total(shares * rates)
        error = np.sqrt(total((shares * (rates - np.repeat(mean, counts))) ** 2) * counts / (counts - 1))
        low, high = _band(rates, shares, edges, band)
        columns = {"expected_loss": mean, "expected_loss_error": error, "low": low, "high": high}
        curves[node] = pd.DataFrame({"probability": mass / result.scenarios, **columns}, special.ndtr(scores))
        shape = _shape(scores[None], mean[None], counts, ends)[:, 0]
        others = _shape(other_scores, mean + error * noise, counts, ends)
        rows.append([part for pair in zip(shape, map(_spread, shape, others), strict=True) for part in pair])
    labels = [name + part for name in ("start", "end", "steepness") for part in ("", "_error")]
    summary = pd.DataFrame(rows, pd.Index(names, name="node"), labels)
    return Cliff(pd.concat(curves, names=["node", "systematic_risk"]), band, summary)


def _bin_edges(scores: FloatArray, bins: int) -> np.ndarray:
    """Where each bin starts among the rising scores, and where the last ends."""
    count = len(scores)
    if count < FEWEST_SCENARIOS:
        raise StructraError(
            f"{_OWNER}: the simulation has {count} scenarios; a curve needs {FEWEST_SCENARIOS}. Draw many more."
        )
    even = np.linspace(scores[_LEAST_IN_BIN // 2], scores[-_LEAST_IN_BIN // 2], bins + 1)[1:-1]
    edges = [count]
    for edge in np.searchsorted(scores, even)[::-1].tolist():
        if _LEAST_IN_BIN <= edge <= edges[-1] - _LEAST_IN_BIN:
            edges.append(edge)
    return np.array([0, *(edges[:0:-1] or [count // 2]), count])


def _band(rates: FloatArray, shares: FloatArray, edges: np.ndarray, band: float) -> FloatArray:
    """(2, bins): each bin's weighted quantiles."""
    parts = (slice(*ends) for ends in itertools.pairwise(edges))
    bins = (Distribution.of(rates[part], shares[part] / shares[part].mean()) for part in parts)
    return np.array([[losses.quantile((1 - band) / 2), losses.quantile((1 + band) / 2)] for losses in bins]).T


def _redraw_scores(rng: np.random.Generator, scores: FloatArray, variances: FloatArray) -> FloatArray:
    """The bins' scores as other runs might give them. The error of a rank is a Brownian bridge over the bins."""
    steps = np.sqrt(variances) * rng.standard_normal((_REDRAWS, len(scores)))
    passed = (np.cumsum(variances) - variances / 2) / (variances.sum() or 1.0)
    bridge = np.cumsum(steps, axis=1) - steps / 2 - passed * steps.sum(axis=1, keepdims=True)
    return np.sort(scores + bridge * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2), axis=1)


def _shape(scores: FloatArray, means: FloatArray, counts: np.ndarray, ends: FloatArray) -> FloatArray:
    """(3, curves): start, end and steepness, for curves of shape (curves, bins)."""
    # The nearest curve that never falls passes each loss once.
    means, curve = (
        np.array([optimize.isotonic_regression(row, weights=counts).x for row in means]),
        np.arange(len(means)),
    )
    reached = np.clip(ends[:, None], means[:, 0], means[:, -1])
    above = np.clip((means < reached[..., None]).sum(axis=2), 1, means.shape[1] - 1)
    before, after = (curve, above - 1), (curve, above)
    with np.errstate(invalid="ignore", divide="ignore"):
        part = np.nan_to_num((reached - means[before]) / (means[after] - means[before]))
        at = scores[before] + part * (scores[after] - scores[before])
        steepness = (reached[1] - reached[0]) / (at[1] - at[0])
    return np.vstack([np.where(reached == ends[:, None], special.ndtr(at), np.nan), steepness])


def _spread(value: Any, others: FloatArray) -> float:
    others = others[np.isfinite(others)]
    return float(others.std(ddof=1)) if len(others) > 1 and not np.isnan(value) else np.nan
