"""A run's estimates and settings as text, for the report and the terminal."""

import math
from typing import Any

from structra.engine.results.result import Simulation
from structra.version import __version__


def estimates(level: float) -> dict[str, str]:
    """The summary's estimates, and their headings."""
    tail = f"{100 * level:.10g}%"
    names = ("default_probability", "expected_loss", "var", "es")
    return dict(zip(names, ("P(loss)", "expected loss", f"VaR {tail}", f"ES {tail}"), strict=True))


def with_error(value: float, error: float) -> tuple[str, str]:
    """An estimate in percent, and its standard error in points to the same decimal."""
    size = 100 * max(abs(value), 0 if math.isnan(error) else error)
    decimals = 2 if size == 0 or size >= 0.1 else 1 - math.floor(math.log10(size))
    if decimals > 5:
        return f"{100 * value:.1e}%", f"±{100 * error:.0e}"
    return f"{100 * value:.{decimals}f}%", "n/a" if math.isnan(error) else f"±{100 * error:.{decimals}f}"


def run_settings(result: Simulation) -> dict[str, Any]:
    """What it takes, with the deals, to repeat a run."""
    settings = {"deals": ", ".join(deal.name for deal in result.deals), "model": repr(result.model)}
    if result.measure is not None:
        settings["measure"] = repr(result.measure)
    numbers: dict[str, Any] = {"scenarios": result.scenarios}
    if not math.isclose(result.effective_sample_size, result.scenarios):
        numbers["effective_sample_size"] = result.effective_sample_size
    return settings | numbers | {"seed": result.seed, "version": __version__}
