"""Every example runs as a script, prints something, and draws the picture that the gallery shows."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
IMAGES = ROOT / "docs" / "images"
each_example = pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)


def run_example(script, folder):
    """What it printed."""
    command = [sys.executable, "-W", "error::RuntimeWarning", str(script)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, env={**os.environ, "MPLBACKEND": "Agg"})
    assert done.returncode == 0, done.stderr
    return done.stdout


@each_example
def test_example(script, tmp_path):
    assert run_example(script, tmp_path).strip()
    # The report's picture is a screenshot of the page that it writes.
    suffix = ".html" if script.stem == "report" else ".png"
    assert (tmp_path / script.stem).with_suffix(suffix).is_file()


@each_example
def test_the_gallery_shows_its_picture_and_links_to_its_source(script):
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert f"](images/{script.stem}.png)" in gallery
    assert f"](../examples/{script.name})" in gallery
    assert (IMAGES / f"{script.stem}.png").stat().st_size < 150_000, "python -m tests.redraw makes it small"
