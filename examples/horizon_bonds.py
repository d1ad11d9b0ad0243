"""Muromachi's pool of 1,000 five-year zero-coupon bonds, one year on, in a million scenarios.

The distribution of its value mirrors that of the multiplier, and VaR leaps between 95% and 99%.
"""

import matplotlib.pyplot as plt
import pandas as pd

import structra as st

# Bonds, and the one-year real-world default probability, which is also the bond spread.
RATINGS = {"A2": (400, 0.002), "B": (300, 0.005), "C1": (200, 0.01), "C2": (100, 0.02)}

bonds = []
for rating, (count, rate) in RATINGS.items():
    curve = st.CreditCurve.from_annual_default_rate(rate)
    bonds += [st.Loan(balance=10, maturity=5, curve=curve, recovery=0.4, rating=rating)] * count
curves = {rating: st.CreditCurve.from_bond_spread(rate, recovery=0.4) for rating, (_, rate) in RATINGS.items()}

risk = st.horizon_risk(
    st.Pool(bonds),
    st.ImpliedCopula([0.5, 0.8, 2, 4], [0.08, 0.80, 0.08, 0.04]),
    measure=st.RiskPremium(curves=curves),
    rates=st.HullWhite(discount=0.03, mean_reversion=0.1, volatility=0.001),
    horizon=1,
    scenarios=1_000_000,
    seed=1,
)
table = pd.DataFrame({level: risk.summary(level).loc["pool"] for level in (0.95, 0.99, 0.999)})
print(table.round(1).to_string())

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
values, multipliers = risk.values["pool"], risk.factors[0]
for multiplier, part in values.groupby(multipliers):
    axes.hist(part, bins=200, range=(values.min(), values.max()), alpha=0.7, label=f"ν = {multiplier:g}")
axes.set(xlabel="Value of the pool in one year", ylabel="Scenarios", yscale="log")
axes.legend(loc="upper left", ncols=4)
figure.savefig("horizon_bonds.png", dpi=100)
