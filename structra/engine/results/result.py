"""What `simulate` returns."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.loan import SAME_DATE
from structra.engine.chunk import Chunk
from structra.engine.plan import Plan
from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.statistics import Distribution, Histogram
from structra.errors import StructraError
from structra.models.copula import post_stratified
from structra.models.default_model import DefaultModel
from structra.models.measure import MeasureChange, changes_factors
from structra.validators import FRACTION, LEVEL, Whole


@final
@attrs.frozen(eq=False)
class Scenarios:
    """What was kept of every scenario; `loss_rates` is (nodes, scenarios)."""

    loss_rates: FloatArray
    factors: FloatArray
    weights: FloatArray | None


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Simulation:
    """The losses and mean cash flows of the tracked nodes. Every statistic respects the scenarios' weights.

    A loss rate is what is written off a node and not made good, as a fraction of its first balance, up to 1.

    Attributes:
        nodes: The names of the tracked nodes.
        flows: The mean cash flows, as `project` gives them.
        effective_sample_size: (Σw)² / Σw²: the number of scenarios, unless a measure weights them.
    """

    plan: Plan
    nodes: tuple[str, ...]
    flows: CashFlows
    effective_sample_size: float
    _kept: Scenarios | list[Histogram]

    @property
    def deals(self) -> tuple[Deal, ...]:
        """The deals that were simulated, as they were given."""
        return self.plan.roots

    @property
    def model(self) -> DefaultModel:
        return self.plan.model

    @property
    def measure(self) -> MeasureChange | None:
        """The measure used; for a `FactorShift` with a target, the shift that was chosen."""
        return self.plan.measure

    @property
    def scenarios(self) -> int:
        return self.plan.scenarios

    @property
    def seed(self) -> int:
        """The seed given, or the one drawn."""
        return self.plan.seed

    @property
    def summary_only(self) -> bool:
        """Whether it kept histograms in place of its scenarios."""
        return not isinstance(self._kept, Scenarios)

    @property
    def loss_rates(self) -> pd.DataFrame:
        """Scenarios × nodes."""
        self._scenarios("loss_rates")
        return self._table("node")

    @property
    def factors(self) -> pd.DataFrame:
        """Scenarios × the model's common factors."""
        self._scenarios("factors")
        return self._table("factor")

    @property
    def weights(self) -> pd.Series:
        """Each scenario's weight: 1, or its likelihood ratio. An estimate is the mean of weight × value."""
        weights = self._scenarios("weights").weights
        index = pd.RangeIndex(self.scenarios, name="scenario")
        return pd.Series(1.0 if weights is None else weights, index, name="weight", copy=True)

    @property
    def balances(self) -> pd.DataFrame:
        """Times × nodes: the mean balance today and after each payment date. A strip has its notional."""
        times, columns = self.plan.dates.copy(), {}
        for node in self.nodes:
            latest = np.searchsorted(self.flows.deal_of(node).dates, times + SAME_DATE) - 1
            flows = self.flows.columns[node]
            columns[node] = np.append(self.plan.nodes[node], flows.get("notional", flows["balance"]))[latest]
        return pd.DataFrame(columns, index=pd.Index(times, name="time")).rename_axis(columns="node")

    def summary(self, level: float = 0.99) -> pd.DataFrame:
        """A row for each node. All columns but `balance` are fractions, and `x_error` is the standard error of `x`.

        `default_probability` is P(loss > 0), `mode` the lower edge of the likeliest 1% bin, `var` the quantile at
        `level`, and `es` the mean of the worst 1 − level of outcomes.

        A pool loss that just equals a tranche's subordination leaves it whole, and a rounding error is no loss. A total
        loss is a bin of its own. Where equal outcomes straddle `level`, only the part beyond it counts in `es`. Where
        `level` falls at a leap between outcomes, `var_error` is half the leap. A single scenario's errors are NaN.
        """
        LEVEL.check("summary", "level", level)
        rows = []
        for node, losses, truer in zip(self.nodes, self.distributions(), self.post_stratified(), strict=True):
            var, es = losses.tail(level, truer)
            rows.append((self.plan.nodes[node], *losses.above(0), *losses.mean(), losses.mode(0.01), *var, *es))
        columns = ["balance", "default_probability", "default_probability_error", "expected_loss"]
        columns += ["expected_loss_error", "mode", "var", "var_error", "es", "es_error"]
        return pd.DataFrame(rows, index=pd.Index(self.nodes, name="node"), columns=columns)

    def exceedance(self, threshold: float | Sequence[float]) -> Any:
        """P(loss rate ≥ threshold): a Series by node, or thresholds × nodes for a list of thresholds."""
        return self._exceedance(threshold, "exceedance", 0)

    def exceedance_error(self, threshold: float | Sequence[float]) -> Any:
        """The standard error of `exceedance`."""
        return self._exceedance(threshold, "exceedance_error", 1)

    def scenario(self, number: int) -> CashFlows:
        """One scenario's cash flows and ledger, for every node of the graph. Its chunk is drawn again."""
        chunk, column = divmod(Whole(0, self.scenarios - 1).check("scenario", "number", number), self.plan.chunk_size)
        return CashFlows.of_one_scenario(Chunk(self.plan, chunk).replay(column), self.flows.start)

    def distributions(self) -> Iterator[Distribution]:
        """Each tracked node's loss rate, one at a time."""
        if isinstance(self._kept, Scenarios):
            return (Distribution.of(rates, self._kept.weights) for rates in self._kept.loss_rates)
        return (histogram.distribution(self.scenarios) for histogram in self._kept)

    def post_stratified(self) -> Iterator[Distribution | None]:
        """`distributions`, with a discrete copula's states at their true probabilities; None for any other run."""
        if isinstance(self._kept, Scenarios) and not changes_factors(self.measure):
            weights = post_stratified(self.model, self._kept.factors)
            if weights is not None:
                return (Distribution.of(rates, weights) for rates in self._kept.loss_rates)
        return itertools.repeat(None, len(self.nodes))

    def _exceedance(self, threshold: Any, name: str, part: int) -> Any:
        thresholds = FRACTION.check_array(name, "threshold", threshold)
        values = [[losses.at_least(each)[part] for each in thresholds.ravel()] for losses in self.distributions()]
        table = pd.DataFrame(values, pd.Index(self.nodes, name="node"), pd.Index(thresholds.ravel(), name="threshold"))
        return table.T if thresholds.ndim else table.iloc[:, 0].rename(name)

    def _scenarios(self, wanted: str) -> Scenarios:
        if not isinstance(self._kept, Scenarios):
            raise StructraError(f"Simulation: {wanted} was not kept, as summary_only is True. Run again without it.")
        return self._kept

    def _table(self, name: str) -> pd.DataFrame:
        # pandas 3 copies on a write for as long as the kept table lives, and so spares the copy here.
        return self._tables[name].copy(deep=int(pd.__version__.partition(".")[0]) < 3)

    @functools.cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        kept, index = self._scenarios("a table"), pd.RangeIndex(self.scenarios, name="scenario")
        tables = {"node": (kept.loss_rates.T, self.nodes), "factor": (kept.factors, range(kept.factors.shape[1]))}
        return {
            name: pd.DataFrame(values, index, pd.Index(columns, name=name), copy=False)
            for name, (values, columns) in tables.items()
        }

    def __repr__(self) -> str:
        return f"Simulation({self.scenarios:,} scenarios, {len(self.nodes)} nodes, {self.model!r}, seed={self.seed})"

    def _repr_html_(self) -> str:
        return self.summary().to_html(max_rows=60)
