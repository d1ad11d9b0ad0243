"""Bootstrap a curve for each name of a credit index, and price its tranches: `python cdx_index.py [spreads.csv]`.

The file has the columns Ticker, Recovery, and spreads in basis points under tenors such as 3Y and 5Y.
Without one, it uses 125 invented names.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

RATE = 0.05


def invented_names():
    five_years = np.geomspace(8, 150, 125)
    spreads = {tenor: shape * five_years for tenor, shape in {"3Y": 0.6, "5Y": 1, "7Y": 1.3, "10Y": 1.6}.items()}
    return pd.DataFrame({"Ticker": [f"INVENTED{i}" for i in range(125)], **spreads, "Recovery": 0.4})


names = (pd.read_csv(sys.argv[1], encoding="utf-8-sig") if sys.argv[1:] else invented_names()).set_index("Ticker")
spreads = names.filter(regex=r"^\d+Y$").rename(columns=lambda tenor: int(tenor[:-1])) / 1e4

loans, worst = [], 0.0
for ticker, quotes in spreads.iterrows():
    market = {"recovery": names.loc[ticker, "Recovery"], "discount": RATE}
    curve = st.bootstrap_cds(quotes, **market)
    worst = max(worst, abs(st.cds_spread(curve, maturity=quotes.index, **market) - quotes).max())
    loans.append(st.Loan(balance=1, maturity=5, curve=curve, recovery=market["recovery"], obligor=ticker))
print(f"{len(loans)} names, with a mean five-year spread of {1e4 * spreads[5].mean():.4f} bp")
print(f"The curves give every quote back within {1e4 * worst:.0e} bp")

index = st.Deal.synthetic("cdx", st.Pool(loans), points=[0.03, 0.07, 0.10, 0.15, 0.30])
table = st.price(index, st.GaussianCopula(0.3), discount=RATE, running={"0-3": 0.05})
print(table[["expected_loss", "upfront"]].assign(spread_bp=1e4 * table["spread"]).round(4))

figure, (curves, tranches) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
years = np.linspace(0, spreads.columns.max(), 41)
for loan in loans:
    curves.plot(years, 100 * loan.curve.default_probability(years), color="C0", linewidth=0.5, alpha=0.5)
curves.set(title="A curve for each name", xlabel="Years", ylabel="Default probability, %")
bars = tranches.bar(table.index.str.removeprefix("cdx/"), 1e4 * table["spread"])
tranches.bar_label(bars, fmt="{:,.2f}", fontsize="small")
tranches.set(title="Spreads at a correlation of 0.3", xlabel="Tranche, % of the index", ylabel="bp", ymargin=0.1)
figure.savefig("cdx_index.png", dpi=100)
