"""Every code block of the docs runs, and prints what the docs say that it prints."""

import contextlib
import io
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: title=\"([^\"]+)\")?\n(.*?)^```$", re.M | re.S)


def words(text):
    return [line.split() for line in text.splitlines() if line.strip()]


def run_commands(commands):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(commands, shell=True, capture_output=True, text=True, env={**os.environ, "PATH": path})
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_page(page):
    """A titled block is saved as that file; `python` and `sh` blocks run; a `text` block is the last output."""
    module = types.ModuleType("docs_page")
    sys.modules[module.__name__] = module
    printed = None
    for language, title, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(body, encoding="utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(body, str(page), "exec"), vars(module))
            printed = output.getvalue()
        elif language == "sh":
            printed = run_commands(" && ".join(body.strip().splitlines()))
        elif language == "text":
            assert words(printed) == words(body), f"the block printed:\n{printed}"
        else:
            assert language == "bash", "only set-up and benchmark commands may go unrun"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        run_page(page)
    finally:
        plt.close("all")
