"""Muromachi's synthetic CDO, one year on, in 500,000 scenarios, with the multiplier fitted to the printed quotes.

Shows the paper's findings: the mezzanines risk more than the equity, the senior tranches' VaR leaps between 95% and
97.5%, and their losses are a fall in price, not defaults. A Gaussian copula that matches the equity is set beside it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

# Names, and the one-year real-world default probability, which is also the bond spread.
RATINGS = {"A1": (40, 0.001), "A2": (40, 0.002), "B": (30, 0.005), "C1": (5, 0.01), "C2": (5, 0.02), "C3": (5, 0.03)}
QUOTES = [
    st.Quote("0-3", spread=0.05, upfront=0.407),
    st.Quote("3-6", spread=0.0169),
    st.Quote("6-9", spread=0.00699),
    st.Quote("9-12", spread=0.00216),
]
LEVELS = [0.95, 0.975, 0.99, 0.999]

names = []
for rating, (count, rate) in RATINGS.items():
    curve = st.CreditCurve.from_annual_default_rate(rate)
    names += [st.Loan(balance=10, maturity=5, curve=curve, recovery=0.4, rating=rating)] * count
cdo = st.Deal.synthetic("cdo", st.Pool(names), points=[0.03, 0.06, 0.09, 0.12, 0.22, 1.0])
curves = {rating: st.CreditCurve.from_bond_spread(rate, recovery=0.4) for rating, (_, rate) in RATINGS.items()}
premium = st.RiskPremium(curves=curves)
rates = st.HullWhite(discount=0.03, mean_reversion=0.1, volatility=0.01)

fit = st.fit_implied_copula(cdo, QUOTES, discount=0.03, measure=premium, multipliers=np.linspace(0, 6, 61))
bad = sum(p for multiplier, p in zip(fit.model.multipliers, fit.model.probabilities, strict=True) if multiplier > 3.001)
print(f"P(multiplier > 3) = {bad:.1%}; the paper has 4.0%")
correlation = st.implied_correlations(fit.deal, QUOTES[:1], discount=0.03)["compound"].item()

terms = {"measure": premium, "rates": rates, "horizon": 1, "running": {"0-3": 0.05}, "seed": 1}
runs = {
    "Implied copula": st.horizon_risk(cdo, fit.model, scenarios=500_000, **terms),
    f"Gaussian copula, {correlation:.2f}": st.horizon_risk(
        cdo, st.GaussianCopula(correlation), scenarios=20_000, **terms
    ),
}

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True, sharey=True, layout="constrained")
shares = np.geomspace(0.001, 0.5, 200)
for panel, (title, risk) in zip(axes, runs.items(), strict=True):
    summaries = {level: risk.summary(level) for level in LEVELS}
    table = pd.DataFrame({"spread_bp": 1e4 * risk.positions["spread"], "std": summaries[0.99]["std"]})
    table = table.assign(**{f"var_{100 * level:g}": summary["var"] for level, summary in summaries.items()})
    print(f"\n{title}, {risk.scenarios:,} scenarios; es at 99%")
    print(table.join(summaries[0.99][["es", "es_defaults", "es_price"]]).round(2).add(0.0).to_string())
    for node in risk.values.columns[:5]:
        panel.plot(np.quantile(risk.values[node], shares), shares, label=f"{node.removeprefix('cdo/')}%")
    panel.set(title=title, xlabel="Value in one year", yscale="log")
axes[0].set_ylabel("Probability of a lower value")
axes[1].legend(loc="upper left")
figure.savefig("horizon_cdo.png", dpi=90)
