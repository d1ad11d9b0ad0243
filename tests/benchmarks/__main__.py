"""Run every benchmark, or those named: `python -m tests.benchmarks [simulation pricing ...]`."""

import subprocess
import sys
from pathlib import Path

topics = sys.argv[1:] or sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
for topic in topics:
    print(f"\n{topic}", flush=True)
    subprocess.run([sys.executable, "-m", f"tests.benchmarks.bench_{topic}"], check=True)
