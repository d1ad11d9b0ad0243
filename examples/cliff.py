"""The cliff of an ABS CDO: loss against systematic risk, through the layers, by CDO split and by assumption.

Ten pools of 1,000 loans become RMBS, cut 80/10/10, and their mezzanines become a CDO. Saves three figures.
"""

import matplotlib.pyplot as plt
import pandas as pd

import structra as st

PARTS = ("senior", "mezzanine", "equity")


def tranches(*percents):
    return [st.Tranche(name, share=percent / 100) for name, percent in zip(PARTS, percents, strict=True)]


def simulate(splits, default_rate=0.03, correlation=0.1):
    """A CDO of the same RMBS for each of `splits`, all in one run."""
    loan = st.Loan(balance=1.0, maturity=5, curve=st.CreditCurve.from_annual_default_rate(default_rate), recovery=0.5)
    names = ["rmbs", *(f"rmbs{i}" for i in range(1, 10))]
    rmbs = [st.Deal(name, st.Pool.repeat(loan, 1000), tranches(80, 10, 10), frequency=1) for name in names]
    pool = st.Pool([deal["mezzanine"] for deal in rmbs])
    cdos = [st.Deal(name, pool, tranches(*split), frequency=1) for name, split in splits.items()]
    return st.simulate(cdos, st.GaussianCopula(correlation), scenarios=100_000, seed=1)


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.4f}'.format)}")


splits = {"cdo": (30, 60, 10), "30-10-60": (30, 10, 60), "10-10-80": (10, 10, 80), "10-30-60": (10, 30, 60)}
base = simulate(splits)

layers = {
    "rmbs/pool": "A pool of loans",
    "rmbs/mezzanine": "Its mezzanine",
    "30-10-60/pool": "A pool of ten mezzanines",
    "30-10-60/mezzanine": "Its mezzanine, in a CDO cut 30/10/60",
}
show("Each cut steepens the cliff; pooling narrows its band", st.cliff(base, list(layers)).summary())
figure, grid = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
for ax, (node, title) in zip(grid.flat, layers.items(), strict=True):
    st.plot_cliff(base, node, xscale="linear", ax=ax).set_title(title)
figure.savefig("cliff.png", dpi=100)

mezzanines = st.cliff(base, [f"{name}/mezzanine" for name in splits if name != "cdo"])
show("Subordination moves the cliff; thinness steepens it", mezzanines.summary())
ax = st.plot_cliff(mezzanines)
ax.set(title="CDO mezzanines, by senior-mezzanine-equity split", xlim=(0.9, 0.999))
ax.figure.savefig("cliff_splits.png", dpi=100)

cdo = {"cdo": splits["cdo"]}
cases = {
    "base": base,
    "default rate 4.5%": simulate(cdo, default_rate=0.045),
    "correlation 0.5": simulate(cdo, correlation=0.5),
}
nodes = [f"{deal}/{part}" for part in PARTS for deal in ("rmbs", "cdo")]
cliffs = {case: st.cliff(result, nodes) for case, result in cases.items()}
table = pd.concat({case: each.summary()[["start", "steepness"]] for case, each in cliffs.items()}, axis=1)
show("A higher default rate brings the cliff forward; a higher correlation steepens it", table)
figure, grid = plt.subplots(3, 2, figsize=(9, 8), layout="constrained")
for ax, node in zip(grid.flat, nodes, strict=True):
    st.plot_cliff(cliffs, node, xscale="linear", ax=ax).set_title(node)
    if node != nodes[0]:
        ax.get_legend().remove()
figure.savefig("cliff_assumptions.png", dpi=100)
