"""Size a CLO of invented loans to ratings, stress it, and see which sectors and obligors make up its risk."""

import numpy as np
import pandas as pd

import structra as st

rng = np.random.default_rng(3)
sectors = {"energy": 0.05, "health": 0.02, "retail": 0.04, "software": 0.025}
tape = pd.DataFrame({"sector": rng.choice(list(sectors), 120), "balance": rng.lognormal(15, 0.6, 120).round(-3)})
tape["obligor"] = [f"invented {number}" for number in tape.index]
tape["annual_default_rate"] = tape["sector"].map(sectors)
pool = st.Pool.from_frame(tape, maturity=5, coupon=0.075, recovery=0.55)

# The shares are only placeholders.
notes = [
    st.Tranche("A", share=0.6, coupon=0.045),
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
    "defaults x 1.5": st.Stress(hazard_multiplier=1.5),
    "recovery 40%": st.Stress(recovery=0.4),
    "correlation 0.25": st.Stress(correlation=0.25),
    "t copula": st.Stress(model=st.StudentTCopula(0.2, df=6)),
}
stressed = st.stress(sizing.deals, model, cases=cases, seed=2, **run)
show("Change in expected loss", stressed["expected_loss_change"].unstack())

columns = ["expected_loss", "expected_loss_error", "es", "es_error"]
show("Class C by sector", st.contributions(result, "clo/C", by="sector")[columns])
show("Its five largest obligors", st.contributions(result, "clo/C", by="obligor")[columns].head())
