"""The five quotes printed in Muromachi's paper on the implied copula give back its multiplier: P(ν > 3) = 4%."""

import matplotlib.pyplot as plt
import numpy as np

import structra as st

NAMES_BY_SPREAD = {0.001: 40, 0.002: 40, 0.005: 30, 0.01: 5, 0.02: 5, 0.03: 5}
loans = [
    st.Loan(balance=10, maturity=5, curve=st.CreditCurve.from_bond_spread(spread, recovery=0.4), recovery=0.4)
    for spread, count in NAMES_BY_SPREAD.items()
    for _ in range(count)
]
cdo = st.Deal.synthetic("cdo", st.Pool(loans), points=[0.03, 0.06, 0.09, 0.12, 0.22])
quotes = [
    st.Quote("0-3", spread=0.05, upfront=0.407),
    st.Quote("3-6", spread=0.0169),
    st.Quote("6-9", spread=0.00699),
    st.Quote("9-12", spread=0.00216),
    st.Quote("12-22", spread=0.00003),
]


def quoted(model):
    table = st.price(cdo, model, discount=0.03, running={"0-3": 0.05})
    spreads = ", ".join(f"{1e4 * spread:.4f}" for spread in table["spread"].iloc[1:5])
    return f"{table['upfront'].iloc[0]:.5%} upfront, then {spreads} bp"


print("Printed:     40.7% upfront, then 169.0, 69.9, 21.6, 0.3 bp; P(nu > 3) = 4.0%")
print("Four states:", quoted(st.ImpliedCopula([0.5, 0.8, 2, 4], [0.08, 0.80, 0.08, 0.04])))

figure, panel = plt.subplots(figsize=(7, 3.5), layout="constrained")
for objective, offset in (("entropy", -0.02), ("smoothness", 0.02)):
    fit = st.fit_implied_copula(cdo, quotes, discount=0.03, objective=objective, multipliers=np.linspace(0, 6, 61))
    multipliers, probabilities = np.array(fit.model.multipliers), np.array(fit.model.probabilities)
    print(f"{objective.title() + ':':12} {quoted(fit.model)}; P(nu > 3) = {probabilities[multipliers > 3].sum():.1%}")
    riskiest = loans[-1].curve.default_probability(5)
    drift = fit.model.marginal_drift(riskiest)
    print(f"{'':12} the cap moves the riskiest default probability, {riskiest:.4f}, by {drift:.4f}")
    panel.bar(multipliers + offset, probabilities, width=0.04, label=objective)
panel.set(title="The multiplier that five quotes imply", xlabel="ν", ylabel="Probability")
panel.legend()
figure.savefig("implied_copula.png", dpi=100)
