"""One invented index under each copula and recovery: the tail of its loss, and the spreads of its tranches."""

import matplotlib.pyplot as plt
import pandas as pd

import structra as st

CURVE = st.CreditCurve.from_hazard(0.01)
GAUSSIAN = st.GaussianCopula(0.3)
COPULAS = {
    "Gaussian 0.3": GAUSSIAN,
    "Student t 0.3, 4": st.StudentTCopula(0.3, 4),
    "Double t 0.3, 4, 4": st.DoubleTCopula(0.3, 4, 4),
    "Clayton 0.16": st.ClaytonCopula(0.16),
    "Sectors 0.2, 0.6": st.SectorCopula(0.2, dict.fromkeys("abcde", 0.6)),
    "Implied, 3 states": st.ImpliedCopula([0.5, 2, 8], [0.8, 1 / 6, 1 / 30]),
    "Hazard mixture": st.HazardMixtureCopula([0.004, 0.02, 0.2], [0.8, 0.18, 0.02]),
}
RECOVERIES = {
    "Fixed 40%": 0.4,
    "Beta 40% ± 25%": st.BetaRecovery(0.4, 0.25),
    "Falling from 47%": st.StateRecovery(0.47),
}


def index(recovery):
    names = [st.Loan(balance=1, maturity=5, curve=CURVE, recovery=recovery, sector=sector) for sector in "abcde"]
    return st.Deal.synthetic("index", st.Pool(names * 25), points=[0.03, 0.07, 0.15, 0.3], frequency=1)


PANELS = {
    "Copulas, at a recovery of 40%": {label: (index(0.4), model) for label, model in COPULAS.items()},
    "Recoveries, under Gaussian 0.3": {label: (index(recovery), GAUSSIAN) for label, recovery in RECOVERIES.items()},
}
figure, axes = plt.subplots(1, 2, figsize=(9.5, 4), sharey=True, layout="constrained")
for axis, (title, cases) in zip(axes, PANELS.items(), strict=True):
    spreads = pd.DataFrame({label: st.price(*case, discount=0.03).spread for label, case in cases.items()})
    print(f"\n{title}: spreads in bp\n{(1e4 * spreads.T).round(1).to_string()}")
    for label, case in cases.items():
        axis.semilogy(1 - st.loss_distribution(*case).cumulative, label=label)
    axis.set(title=title, xlabel="Loss rate in five years", xlim=(0, 0.58), ylim=(1e-5, 1))
    axis.legend(fontsize="small", loc="lower left")
axes[0].set_ylabel("Probability of a greater loss")
figure.savefig("compare_models.png", dpi=100)
