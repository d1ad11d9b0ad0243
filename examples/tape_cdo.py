"""From a loan tape to a CDO: an RMBS for each state, and a CDO of their mezzanines, monthly to maturity.

    python examples/tape_cdo.py [TAPE]

TAPE is a loan-level disclosure file in Freddie Mac's layout. Without one, the script invents a tape.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import structra as st

# The file has no default risk or recovery, so these are assumptions.
ANNUAL_DEFAULT_RATE = 0.01
RECOVERY = 0.6
CORRELATION = 0.15


def write_invented_tape(path):
    rng = np.random.default_rng(7)
    lines = [
        "Loan Identifier|Security Identifier|Mortgage Loan Amount|Current Investor Loan UPB|Original Interest Rate|"
        "Current Interest Rate|Current Net Interest Rate|Maturity Date|Remaining Months to Maturity|Loan Age|"
        "Debt-To-Income (DTI)|Filler|Filler|Property State"
    ]
    for number in range(300):
        amount, rate, age = 1000 * rng.integers(90, 400), rng.integers(32, 40) / 8, rng.integers(118, 130)
        growth = 1 + rate / 1200
        balance = amount * (growth**360 - growth**age) / (growth**360 - 1)
        year, month = divmod(2024 * 12 + 360 - age, 12)
        income_ratio = 999 if rng.random() < 0.05 else rng.integers(15, 55)
        state = rng.choice(["AZ", "CA", "FL", "GA", "IL", "NV"], p=[0.1, 0.25, 0.3, 0.1, 0.15, 0.1])
        lines.append(
            f"INVENTED{number:04d}|POOL1|{amount:.2f}|{balance:.2f}|{rate:.3f}|{rate:.3f}|{rate - 0.4:.3f}|"
            f"{month + 1:02d}{year}|{360 - age}|{age}|{income_ratio}|||{state}"
        )
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")


def read_pool(path):
    return st.read_tape(path, annual_default_rate=ANNUAL_DEFAULT_RATE, recovery=RECOVERY)


def build_cdo(pool):
    def tranches(senior, mezzanine, equity):
        shares = {"senior": senior, "mezzanine": mezzanine, "equity": equity}
        return [st.Tranche(name, share=share) for name, share in shares.items()]

    # Without excess spread, subordination alone protects each tranche.
    terms = {"frequency": 12, "waterfall": st.WriteDown(excess_spread=False)}
    rmbs = [
        st.Deal(state, loans, tranches(0.85, 0.09, 0.06), **terms)
        for state, loans in pool.split("Property State").items()
    ]
    return st.Deal("cdo", st.Pool([deal["mezzanine"] for deal in rmbs]), tranches(0.5, 0.3, 0.2), **terms)


def draw(strata, result):
    figure, (states, tails) = plt.subplots(1, 2, figsize=(10, 3.6), width_ratios=[2, 3], layout="constrained")
    largest = strata["share"].nlargest(10)
    states.bar(largest.index, 100 * largest)
    states.set(title="The tape's largest states", ylabel="Share of the balance, %")
    nodes = [f"{largest.index[0]}/{part}" for part in ("pool", "senior", "mezzanine")]
    st.plot_exceedance(result, [*nodes, "cdo/senior"], ax=tails).set_title("One state's RMBS, and the CDO's senior")
    figure.savefig("tape_cdo.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description="Simulate a CDO of RMBS mezzanines, from a loan tape.")
    parser.add_argument("tape", nargs="?", type=Path, help="a loan-level file in Freddie Mac's layout")
    path = parser.parse_args().tape
    if path is None:
        path = Path("invented_tape.txt")
        write_invented_tape(path)
        print(f"No tape was given, so these loans are invented; they are in {path}.\n")

    pool = read_pool(path)
    print(pool)
    strata = st.stratify(pool, "Property State")
    print(strata.drop(columns="recovery").round(4).round({"balance": 0}).to_string())

    result = st.simulate(build_cdo(pool), st.GaussianCopula(CORRELATION), scenarios=10_000, seed=1)
    summary = result.summary(level=0.99)
    shown = [node for node in summary.index if node.startswith("cdo/") or node.endswith("/mezzanine")]
    columns = ["balance", "default_probability", "expected_loss", "expected_loss_error", "var", "es"]
    print(f"\nAssuming {ANNUAL_DEFAULT_RATE:.0%} defaults a year, recovery {RECOVERY:.0%}, correlation {CORRELATION}:")
    print(summary.loc[shown, columns].round(4).round({"balance": 0}).to_string())
    draw(strata, result)


if __name__ == "__main__":
    try:
        main()
    except st.StructraError as error:
        sys.exit(str(error))
