"""Muromachi's synthetic CDO, one year on, in 500,000 scenarios, with the multiplier fitted to the printed quotes.

Shows the paper's findings: the mezzanines risk more than the equity, the senior tranches' VaR leaps between 95% and
97.5%, and their losses are a fall in price, not defaults. A Gaussian copula that matches the equity is set beside it.

The paper also finds the 95% VaR of the two lowest tranches above two standard deviations. The quotes do not settle
that. It fails for a multiplier fitted on an even grid, and holds for one with states near 2, and both fit the quotes.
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

STATES = {
    "Even grid": np.linspace(0, 6, 61),
    "States near 2": np.r_[5:10, 20:25, 35:46]
    / 10,  # Three clusters, as the paper's multiplier has peaks near 2 and 4.
}
fits = {
    label: st.fit_implied_copula(cdo, QUOTES, discount=0.03, measure=premium, multipliers=states)
    for label, states in STATES.items()
}
correlation = st.implied_correlations(fits["Even grid"].deal, QUOTES[:1], discount=0.03)["compound"].item()

terms = {"measure": premium, "rates": rates, "horizon": 1, "running": {"0-3": 0.05}, "seed": 1}
risks = {label: st.horizon_risk(cdo, fit.model, scenarios=500_000, **terms) for label, fit in fits.items()}
gaussian = st.horizon_risk(cdo, st.GaussianCopula(correlation), scenarios=20_000, **terms)

figure, (tails, (multipliers, ratios)) = plt.subplots(2, 2, figsize=(9.5, 7), layout="constrained")
shares = np.geomspace(0.001, 0.5, 200)
runs = {"Implied copula, even grid": risks["Even grid"], f"Gaussian copula, {correlation:.2f}": gaussian}
for panel, (title, risk) in zip(tails, runs.items(), strict=True):
    summaries = {level: risk.summary(level) for level in LEVELS}
    table = pd.DataFrame({"spread_bp": 1e4 * risk.positions["spread"], "std": summaries[0.99]["std"]})
    table = table.assign(**{f"var_{100 * level:g}": summary["var"] for level, summary in summaries.items()})
    print(f"\n{title}, {risk.scenarios:,} scenarios; es at 99%")
    print(table.join(summaries[0.99][["es", "es_defaults", "es_price"]]).round(2).add(0.0).to_string())
    for number, node in enumerate(risk.values.columns[:5]):
        panel.plot(np.quantile(risk.values[node], shares), shares, f"C{number + 2}", label=f"{node[4:]}%")
    panel.set(title=title, xlabel="Value in one year", yscale="log")
tails[0].set_ylabel("Probability of a lower value")
tails[1].sharex(tails[0])
tails[1].legend(loc="upper left")

rows = {}
for number, (label, fit) in enumerate(fits.items()):
    states, chances = np.array(fit.model.multipliers), np.array(fit.model.probabilities)
    summary = risks[label].summary(0.95).iloc[:2]
    ratio = summary["var"] / summary["std"]
    rows[label] = {
        "worst miss, bp": 1e4 * fit.residuals.abs().max(),
        "P(multiplier > 3), %": 100 * chances[states > 3.001].sum(),
    }
    rows[label] |= {f"VaR/std, {node}": value for node, value in ratio.items()}
    multipliers.bar(states + 0.045 * (number - 0.5), chances, 0.045, label=label, log=True)
    ratios.bar_label(ratios.bar(np.arange(2) + 0.35 * (number - 0.5), ratio, 0.35), fmt="{:.2f}", label_type="center")
print("\nTwo multipliers that fit the quotes. The paper has P(multiplier > 3) = 4.0%, and 95% VaRs above 2 std.")
print(pd.DataFrame(rows).round(2).to_string())
multipliers.set(title="Two multipliers that fit the same quotes", xlabel="Multiplier", ylabel="Probability")
multipliers.set(xlim=(-0.1, 5.5), ylim=(1e-4, 1))
multipliers.legend()
ratios.axhline(2, color="k", linestyle=":", label="The paper finds more than 2")
ratios.set(title="95% VaR, in standard deviations", xticks=[0, 1], xticklabels=["0-3%", "3-6%"], ylim=(0, 2.8))
ratios.legend(loc="upper right")
figure.savefig("horizon_cdo.png", dpi=90)
