"""The exact method's values in the very scenarios that a simulation drew, for an index of like names."""

import attrs
import numpy as np

import structra as st
from structra.risk.horizon.borrowers import Snapshot
from structra.risk.horizon.cycle.book import CycleBook
from structra.risk.horizon.exact import resolve_book
from structra.risk.horizon.request import Request

NAMES, LOSS = 125, 6
NAME = st.Loan(balance=10, maturity=5, curve=st.CreditCurve.from_hazard(0.008), recovery=0.4)
INDEX = st.Deal.synthetic("index", st.Pool.repeat(NAME, NAMES), points=[0.03, 0.06, 0.12], frequency=1)
# With no premium and no interest, a value depends on how many have defaulted and not on when.
BOOK = {tranche.name: st.Position(INDEX[tranche.name], spread=0, upfront=0) for tranche in INDEX.tranches[::-1]}


def both_methods(model, horizon, measure=None, **terms):
    """The simulation's result, and the same with exact values. A cycle's horizon must lie in its first step."""
    risk = st.horizon_risk(BOOK, model, rates=0, horizon=horizon, measure=measure, method="simulation", **terms)
    size, factors = risk.scenarios, risk.factors.to_numpy()
    unused = dict.fromkeys(("nodes", "factors", "rates", "scenarios", "seed", "workers", "executor"))
    request = Request(positions=BOOK, model=model, measure=measure, horizon=horizon, **unused)
    book = resolve_book(request, None, 1, "mid_period")
    plain = book.book if isinstance(book, CycleBook) else book
    alive = np.full((plain.names.dates.shape[1], 1, size), NAMES)
    alive[-1] -= np.rint(risk.default_losses["book"].to_numpy() / LOSS).astype(int)
    snapshot = Snapshot(plain.names, horizon, factors, np.arange(size), alive, None, None)
    worth, rng = np.ones((len(book.cash_dates), size)), np.random.default_rng(0)
    if isinstance(book, CycleBook):
        posterior = book.prices.posterior
        last = factors[:, 0] * posterior.step
        weights = posterior.weights(snapshot, last, factors[:, -1] * bool(posterior.fraction))
        (legs,) = book.prices.value(plain, snapshot, weights, worth, rng)
    else:
        legs = plain.assets[0].value(snapshot, worth, rng)
    values = -legs[1].T * risk.positions["notional"].to_numpy()[:-1]
    exact = risk.values.copy()
    exact[:] = np.column_stack([values, values.sum(axis=1)])
    return risk, attrs.evolve(risk, values=exact, check=None)
