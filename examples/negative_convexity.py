"""When rates fall, borrowers refinance: a mortgage bond gains less than one whose speed is fixed."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

insured = st.CreditCurve.from_hazard(0)
loans = st.Loan(
    balance=100, borrowers=math.inf, maturity=28, age=2, coupon=0.058, amortization="level", curve=insured, recovery=1
)


def analyse(level, prepayment=None, scenarios=300, **quote):
    rates = st.HullWhite(level, mean_reversion=0.05, volatility=0.01)
    pool = st.Pool([loans], prepayment=prepayment or st.Refinancing(rates), servicing=0.005)
    certificates = st.Tranche("certificates", share=1, coupon=0.053)
    deal = st.Deal("mbs", pool, [certificates], frequency=12, waterfall=st.Priority.sequential())
    result = st.simulate(deal, st.GaussianCopula(0), scenarios=scenarios, seed=1)
    quotes = {kind: {"mbs/certificates": value} for kind, value in quote.items()}
    return st.bond_analytics(result, rates=rates, **quotes).summary().iloc[0]


today = analyse(0.04, scenarios=2_000, price=1.02)
names = ["wal", "oas", "z_spread", "option_cost", "effective_duration", "effective_convexity"]
print(pd.DataFrame({"value": today[names], "error": [today[f"{name}_error"] for name in names]}).round(4))

shifts = np.linspace(-0.02, 0.02, 9)
refinancing = pd.DataFrame([analyse(0.04 + shift, oas=today.oas) for shift in shifts])
speed = st.Prepayment.cpr(0.12)
spread = analyse(0.04, speed, 1, price=1.02).oas
fixed = pd.DataFrame([analyse(0.04 + shift, speed, 1, oas=spread) for shift in shifts])

figure, (prices, durations) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for label, table in {"borrowers refinance": refinancing, "a fixed 12% CPR": fixed}.items():
    prices.plot(1e4 * shifts, 100 * table.price, label=label)
    durations.plot(1e4 * shifts, table.effective_duration)
prices.set(title="Price, at today's spread", xlabel="change in rates, bp")
durations.set(title="Effective duration", xlabel="change in rates, bp", ylabel="years")
prices.legend()
figure.savefig("negative_convexity.png", dpi=100)
