"""A credit committee's report on an invented CLO, with two stresses and the risk weights of its tranches."""

import numpy as np
import pandas as pd

import structra as st

INDEX = st.DiscountCurve.from_zero_rates({1: 0.04, 5: 0.036})
SECTORS = ["Software", "Health care", "Retail", "Energy", "Media", "Chemicals", "Transport", "Packaging"]


def build_pool():
    rng = np.random.default_rng(1)
    loans = pd.DataFrame(
        {
            "obligor": [f"Borrower {number}" for number in range(1, 151)],
            "balance": rng.integers(10, 44, 150) * 100_000.0,
            "maturity": rng.integers(16, 29, 150) / 4,
            "rating": rng.choice(["Ba3", "B1", "B2", "B3"], 150, p=[0.2, 0.35, 0.3, 0.15]),
            "sector": rng.choice(SECTORS, 150),
        }
    )
    loans["annual_default_rate"] = loans["rating"].map({"Ba3": 0.012, "B1": 0.018, "B2": 0.025, "B3": 0.04})
    return st.Pool.from_frame(loans, coupon=st.Floating(INDEX, 0.038), recovery=0.65, recovery_lag=0.5)


def build_clo():
    classes = {"A": (0.63, 0.014), "B": (0.12, 0.019), "C": (0.06, 0.024), "D": (0.09, 0.04)}
    notes = [
        st.Tranche(name, share=share, coupon=st.Floating(INDEX, margin)) for name, (share, margin) in classes.items()
    ]
    waterfall = st.Priority.clo(oc=[None, 1.22, 1.15, 1.06], non_deferrable=2, senior_fee=0.004, defaulted_value=0.5)
    return st.Deal("clo", build_pool(), [*notes, st.Tranche("equity", share=0.1)], waterfall=waterfall)


def main():
    clo, model = build_clo(), st.GaussianCopula(0.2)
    result = st.simulate(clo, model, scenarios=10_000, seed=1)
    cases = {
        "recession": st.Stress(hazard_multiplier=2, recovery=0.5),
        "energy slump": st.Stress(sector="Energy", hazard_multiplier=5),
    }
    st.write_report(
        result,
        "report.html",
        title="An invented CLO",
        date="2027-01-25",
        price_paid={"clo/equity": 0.9},
        stress=st.stress(clo, model, cases=cases, scenarios=10_000, seed=1),
        capital=st.capital(clo, approach="sec_sa", risk_weight=1.0),
    )
    print(result.summary().loc["clo/A":"clo/D", ["default_probability", "expected_loss"]].round(4))
    print("\nWrote report.html. Open it in a browser, or print it to PDF.")


if __name__ == "__main__":
    main()
