"""The deals and quotes that the calibration tests and benchmark share."""

import structra as st

POINTS = [0.03, 0.06, 0.09, 0.12, 0.22, 1.0]


def name(curve, **terms):
    return st.Loan(**{"balance": 10, "maturity": 5, "curve": curve, "recovery": 0.4} | terms)


def quotes(upfront, *spreads):
    running = zip(["3-6", "6-9", "9-12", "12-22"], spreads, strict=True)
    return [st.Quote("0-3", spread=0.05, upfront=upfront), *(st.Quote(part, spread=bp / 1e4) for part, bp in running)]


def itraxx(points=POINTS):
    """Hull's iTraxx Europe of 31 January 2007: an index spread of 23 bp."""
    curve = st.bootstrap_cds({5: 0.0023}, recovery=0.4, discount=0.03)
    return st.Deal.synthetic("itraxx", st.Pool.repeat(name(curve), 125), points=points)


def muromachi():
    """The CDO of Muromachi's paper, under the pricing measure."""
    counts = {0.001: 40, 0.002: 40, 0.005: 30, 0.01: 5, 0.02: 5, 0.03: 5}
    spreads = [spread for spread, count in counts.items() for _ in range(count)]
    loans = [name(st.CreditCurve.from_bond_spread(spread, recovery=0.4)) for spread in spreads]
    return st.Deal.synthetic("cdo", st.Pool(loans), points=POINTS)


def quotes_from(deal, model, **terms):
    """Upfront quotes, at 1% running, for all but the most senior tranche."""
    upfronts = st.price(deal, model, discount=0.03, running=0.01, **terms)["upfront"].iloc[:-1]
    return [st.Quote(node, spread=0.01, upfront=upfront) for node, upfront in upfronts.items()]


ITRAXX_QUOTES = quotes(0.1034, 41.59, 11.95, 5.60, 2.00)
MUROMACHI_QUOTES = quotes(0.407, 169.0, 69.9, 21.6, 0.3)
