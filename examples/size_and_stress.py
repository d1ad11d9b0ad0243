"""Size a CLO of invented loans to ratings, stress it, and see which sectors and obligors make up its risk."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

rng = np.random.default_rng(3)
sectors = {"energy": 0.05, "health": 0.02, "retail": 0.04, "software": 0.025}
tape = pd.DataFrame({"sector": rng.choice(list(sectors), 120), "balance": rng.lognormal(15, 0.6, 120).round(-3)})
tape["obligor"] = [f"invented {number}" for number in tape.index]
tape["annual_default_rate"] = tape["sector"].map(sectors)
index = st.FlatIndex(0.035)
pool = st.Pool.from_frame(tape, maturity=5, coupon=st.Floating(index, 0.04), recovery=0.55)

# The shares are only placeholders. Class A floats like the loans, and the others are fixed.
notes = [
    st.Tranche("A", share=0.6, coupon=st.Floating(index, 0.01)),
    st.Tranche("B", share=0.1, coupon=0.06),
    st.Tranche("C", share=0.1, coupon=0.08),
    st.Tranche("equity", share=0.2),
]
clo = st.Deal("clo", pool, notes, frequency=2, waterfall=st.Priority.clo(oc=[1.2, 1.1], senior_fee=0.004))
model = st.SectorCopula(0.15, within=dict.fromkeys(sectors, 0.3))
run = {"scenarios": 20_000, "measure": st.FactorShift(-1.5)}


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.5f}'.format)}")


sizing = st.size_tranches(clo, model, rating={"A": "Aa", "B": "Baa", "C": "Ba"}, step=0.0025, seed=1, **run)
columns = ["share", "attachment", "attachment_error", "default_probability", "default_probability_target"]
show("Sized to Aa, Baa and Ba", sizing.summary()[columns])

result = st.simulate(sizing.deals, model, seed=2, **run)
show("Rated on fresh scenarios", st.implied_ratings(result)[["rating", "best_rating", "worst_rating"]])

cases = {
    "All defaults × 1.5": st.Stress(hazard_multiplier=1.5),
    "Energy defaults × 2": st.Stress(sector="energy", hazard_multiplier=2),
    "Recovery 40%": st.Stress(recovery=0.4),
    "Rates −200 bp": st.Stress(rate_shift=-0.02),
    "Prepayment 20% CPR": st.Stress(prepayment=st.Prepayment.cpr(0.2)),
    "Correlation 0.25": st.Stress(correlation=0.25),
    "Student t copula": st.Stress(model=st.StudentTCopula(0.2, df=6)),
}
stressed = st.stress(sizing.deals, model, cases=cases, seed=2, **run)
show("Change in expected loss", stressed["expected_loss_change"].unstack())

columns = ["expected_loss", "expected_loss_error", "es", "es_error"]
by_sector = st.contributions(result, "clo/C", by="sector")
show("Class C by sector", by_sector[columns])
show("Its five largest obligors", st.contributions(result, "clo/C", by="obligor")[columns].head())

figure, (sizes, stresses, parts) = plt.subplots(1, 3, figsize=(11, 4), width_ratios=[2, 3, 3], layout="constrained")
for node, row in sizing["clo"].to_frame().iterrows():
    bar = sizes.bar(0, 100 * row["share"], bottom=100 * row["attachment"], alpha=0.5, edgecolor="white")
    sizes.bar_label(bar, [f"{node.removeprefix('clo/')}: {row['share']:.2%}"], label_type="center", fontsize="small")
sizes.set(title="Sized to Aa, Baa and Ba", ylabel="% of the pool", xticks=[], ylim=(0, 100))

class_c = 100 * stressed.xs("clo/C", level="node").loc[list(cases)].iloc[::-1]
stresses.barh(
    class_c.index, class_c["expected_loss_change"], xerr=2 * class_c["expected_loss_change_error"], color="C2"
)
stresses.axvline(0, color="k", linewidth=0.8)
stresses.set(title="Class C under stress", xlabel="Change in expected loss (points)")

shares = by_sector.loc[list(sectors), ["balance", "expected_loss"]].sort_values("expected_loss")
shares.columns = ["Of the pool's balance", "Of its expected loss"]
(100 * shares / shares.sum()).plot.barh(ax=parts, color=["0.7", "C2"])
parts.set(title="Class C by sector", xlabel="Share (%)", ylabel="", ylim=(-1, 3.5))
parts.legend(fontsize="small", loc="lower right")
figure.savefig("size_and_stress.png", dpi=90)
