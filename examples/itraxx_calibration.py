"""The iTraxx Europe quotes of 31 January 2007, from Hull's textbook: implied correlations, and an implied copula."""

import warnings

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

warnings.showwarning = lambda message, *_: print(f"Warning: {message}")

RATE = 0.03
curve = st.bootstrap_cds({5: 0.0023}, recovery=0.4, discount=RATE)
pool = st.Pool.repeat(st.Loan(balance=10, maturity=5, curve=curve, recovery=0.4), 125)
index = st.Deal.synthetic("itraxx", pool, points=[0.03, 0.06, 0.09, 0.12, 0.22])
quotes = [
    st.Quote("0-3", spread=0.05, upfront=0.1034),
    st.Quote("3-6", spread=0.004159),
    st.Quote("6-9", spread=0.001195),
    st.Quote("9-12", spread=0.00056),
    st.Quote("12-22", spread=0.0002),
]

implied = st.implied_correlations(index, quotes, discount=RATE, base="protection_sum")
printed = {"printed_compound": [17.7, 7.8, 14.0, 18.2, 23.3], "printed_base": [17.7, 28.4, 36.5, 43.2, 60.5]}
print((100 * implied).assign(**printed).round(2).to_string(), end="\n\n")

fixed = st.fit_implied_copula(index, quotes, discount=RATE)
falling = st.fit_implied_copula(index, quotes, discount=RATE, recovery=st.StateRecovery(0.4))
print("Model less market, bp")
print(
    (1e4 * pd.DataFrame({"fixed recovery": fixed.residuals, "state recovery": falling.residuals})).round(2), end="\n\n"
)

bespoke = st.Deal.synthetic("bespoke", pool, points=[0.04, 0.08])
by_base = st.price_from_base_correlations(bespoke, implied, discount=RATE)
by_fit = st.price(attrs.evolve(bespoke, pool=falling.deal.pool), falling.model, discount=RATE)
for label, table in (("base correlation", by_base), ("the implied copula", by_fit)):
    print(f"4-8% by {label}: {1e4 * table.loc['bespoke/4-8', 'spread']:.1f} bp")

figure, (smile, roots) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for column in ("compound", "base"):
    smile.plot(100 * implied["detachment"], implied[column], "o-", label=column)
smile.set(title="Implied correlations", xlabel="Detachment, %", ylabel="Correlation")
smile.legend()
correlations = np.sin(np.linspace(0, np.pi / 2, 40)) ** 2
spreads = [st.price(index, st.GaussianCopula(rho), discount=RATE).loc["itraxx/3-6", "spread"] for rho in correlations]
roots.plot(correlations, 1e4 * np.array(spreads), label="Gaussian copula")
roots.plot(implied.loc["itraxx/3-6", ["compound", "compound_second"]], [41.59] * 2, "o--", label="quote")
roots.set(title="Two compound correlations of 3-6%", xlabel="Correlation", ylabel="Spread, bp")
roots.legend()
figure.savefig("itraxx_calibration.png", dpi=100)
