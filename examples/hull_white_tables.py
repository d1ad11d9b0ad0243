"""Tranche and basket spreads beside those of Hull and White (2004), and how each tranche moves with correlation.

"Valuation of a CDO and an nth to Default CDS Without Monte Carlo Simulation" uses slightly different conventions.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

PUBLISHED = [
    (st.GaussianCopula(0.1), [2279, 450, 89, 1]),
    (st.GaussianCopula(0.3), [1487, 472, 203, 7]),
    (st.DoubleTCopula(0.3, 5, 5), [1713, 359, 136, 9]),
]
PUBLISHED_BASKET = [440, 139, 53, 21, 8, 3, 1, 0, 0, 0]

name = st.Loan(balance=1, maturity=5, curve=st.CreditCurve.from_hazard(0.01), recovery=0.4)
deal = st.Deal.synthetic("cdo", st.Pool.repeat(name, 100), points=[0.03, 0.06, 0.1])
basket = st.Pool.repeat(name, 10)


def show(title, published, prices):
    print(f"\n{title}: spreads in bp")
    print(pd.DataFrame({"published": published, "Structra": 1e4 * prices.spread}).T.round(1).to_string())


for model, published in PUBLISHED:
    show(model, published, st.price(deal, model, discount=0.05))
show("Nth to default of 10", PUBLISHED_BASKET, st.price_basket(basket, st.GaussianCopula(0.3), discount=0.05))

models = {correlation: st.GaussianCopula(correlation) for correlation in np.linspace(0, 1, 21)}
tranches = pd.DataFrame({key: st.price(deal, model, discount=0.05).spread for key, model in models.items()})
swaps = pd.DataFrame({key: st.price_basket(basket, model, discount=0.05).spread for key, model in models.items()})
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
(1e4 * tranches.T).plot(ax=axes[0], title="Tranches of 100 names", logy=True, ylim=(1, 4000))
(1e4 * swaps.loc[[1, 2, 3, 5]].T).plot(ax=axes[1], title="Nth to default of 10 names")
for axis in axes:
    axis.set(xlabel="Correlation", ylabel="Spread (bp)")
axes[0].legend(loc="lower right", ncols=2, fontsize="small")
figure.savefig("hull_white_tables.png", dpi=100)
