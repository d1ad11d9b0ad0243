"""From a tape of leveraged loans to a managed CLO, its model-implied ratings and a bank's capital for its notes.

    python examples/rated_clo.py [TAPE] [--as-of DATE]

TAPE has the columns Issuer, Par, Spread, Maturity Date, Moody's Rating and Moody's Industry. Without one, the script
invents a tape.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st
from structra import steps

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("tape", nargs="?")
parser.add_argument("--as-of", default="2026-06-30", help="the date of the tape's balances")
options = parser.parse_args()
if options.tape is None:
    rng, options.tape = np.random.default_rng(3), "invented-leveraged-loans.csv"
    grades = rng.choice(5, 150, p=[0.15, 0.22, 0.35, 0.23, 0.05])
    invented = {
        "Issuer": [f"Invented {number}" for number in range(150)],
        "Par": 250_000 * rng.integers(4, 20, 150),
        "Spread": [f"S+{275 + 50 * grade}" for grade in grades],
        "Maturity Date": pd.Timestamp(options.as_of) + pd.to_timedelta(rng.integers(1100, 2500, 150), unit="D"),
        "Moody's Rating": np.array(["Ba3", "B1", "B2", "B3", "Caa1"])[grades],
        "Moody's Industry": [f"Industry {number}" for number in rng.integers(25, size=150)],
    }
    pd.DataFrame(invented).to_csv(options.tape, index=False)

# The tape has no index, recovery, prepayment or migration, so these are assumptions. The matrix is invented.
index, scale, recovery = st.FlatIndex(0.04), st.RatingScale.from_rating_factors(), 0.55
moves = [[91, 7, 1, 0.5, 0.5], [6, 84, 8, 1, 1], [0.5, 5.5, 84.5, 5, 4.5], [0, 1, 14, 65, 20]]
matrix = st.TransitionMatrix(pd.DataFrame(moves, ["BBB", "BB", "B", "CCC"], ["BBB", "BB", "B", "CCC", "D"]) / 100)
terms = {"index": index, "recovery": recovery, "rating_scale": scale, "prepayment": st.Prepayment.cpr(0.2)}
columns = {"obligor": "Issuer", "rating": "Moody's Rating", "sector": "Moody's Industry"}
pool = st.read_tape(options.tape, as_of=options.as_of, columns=columns, **terms)
quality = st.pool_quality(pool)
print(quality.dropna().to_string(float_format="{:,.3f}".format))

coupon = st.Floating(index, quality["spread"])
bought = st.Loan(balance=1, maturity=6, coupon=coupon, rating="B2", curve=scale["B2"], recovery=recovery)
priority = st.Priority.clo(
    oc=[None, 1.22, 1.14, 1.08, 1.04],
    ic=[None, 1.2, 1.1, 1.05],
    senior_fee=0.002,
    junior_fee=0.003,
    non_deferrable=2,
    reinvest=steps.Reinvest(bought, until=4, price=0.995),
    diversion=1.05,
    incentive_fee=0.2,
    haircut=steps.CaaHaircut(matrix, limit=0.075, price=0.7),
)
debt = [("A", 0.62, 0.013), ("B", 0.13, 0.017), ("C", 0.06, 0.021), ("D", 0.06, 0.031), ("E", 0.04, 0.06)]
notes = [st.Tranche(name, share=share, coupon=st.Floating(index, margin)) for name, share, margin in debt]
clo = st.Deal("clo", pool, [*notes, st.Tranche("equity", share=0.09)], waterfall=priority)

result = st.simulate(clo, st.GaussianCopula(0.2), scenarios=20_000, seed=1)
rated = st.implied_ratings(result, rating_scale=scale, on="discounted_loss").drop("clo/equity")
shown = ["default_probability", "discounted_loss", "horizon", "rating", "best_rating", "worst_rating"]
print(f"\nModel-implied ratings\n{rated[shown].to_string(float_format='{:.5f}'.format)}")

# The rules want an agency's ratings, so SEC-ERBA here only looks ahead. All loans get 150%, the weight below BB-.
ratings = {**rated["rating"], "clo/equity": "NR"}
weights = {
    "sec_irba": st.capital(clo, approach="sec_irba", asset_class="corporate"),
    "sec_erba": st.capital(clo, approach="sec_erba", ratings=ratings, risk_weight=1.5),
    "sec_sa": st.capital(clo, approach="sec_sa", risk_weight=1.5),
}
for column, form in (("risk_weight", "{:.0%}"), ("capital", "{:,.0f}")):
    table = pd.DataFrame({approach: rows[column] for approach, rows in weights.items()})
    print(f"\n{column.replace('_', ' ').capitalize()}\n{table.to_string(float_format=form.format)}")

figure, (losses, charges) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
bars = losses.bar(rated.index.str.removeprefix("clo/"), 100 * rated["discounted_loss"])
losses.bar_label(bars, rated["rating"])
losses.set(title="Expected loss, and the rating that it implies", ylabel="Discounted loss, %", ymargin=0.1)
table = pd.DataFrame({name.upper().replace("_", "-"): 100 * rows["risk_weight"] for name, rows in weights.items()})
table.rename(lambda node: node.removeprefix("clo/")).plot.bar(ax=charges, rot=0, width=0.75)
charges.set(title="Risk weights under three approaches", xlabel="", ylabel="%")
figure.savefig("rated_clo.png", dpi=100)
