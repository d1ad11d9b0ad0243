"""What a report costs, in processor time, against the run that it reports."""

import tempfile
import time
from importlib import resources
from pathlib import Path

import structra as st
from tests.benchmarks.harness import best_seconds, row
from tests.cases import base_case


def main():
    starters = resources.files("structra.cli") / "starters"
    files = {name: st.read_deal_file(starters / f"{name}.toml") for name in ("clo", "auto", "abs-cdo", "tape")}
    files["100 RMBS"] = st.DealFile(base_case(100, frequency=4), st.GaussianCopula(0.1), scenarios=20_000, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            result, path = file.simulate(), Path(folder, "report.html")
            run = best_seconds(file.simulate, 1, time.process_time)
            ours = best_seconds(lambda result=result, path=path: st.write_report(result, path), 1, time.process_time)
            row(f"write_report over simulate, {name}", f"{ours / run:.1f}x", detail=f"{ours:.1f} s against {run:.1f} s")


if __name__ == "__main__":
    main()
