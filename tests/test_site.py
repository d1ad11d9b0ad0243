"""The manual's hooks, on a site of one page: they set formulas, and stop a strict build that would read badly."""

import logging
from pathlib import Path

import pytest

pytest.importorskip("material", reason="the manual is built with the dev extra")

from mkdocs.commands.build import build
from mkdocs.config import load_config

ROOT = Path(__file__).parent.parent


@pytest.fixture
def build_site(tmp_path, monkeypatch, caplog):
    """Builds `page` with the manual's settings, and gives its HTML and the build's warnings."""
    examples, docs = tmp_path / "examples", tmp_path / "docs"
    examples.mkdir()
    docs.mkdir()
    (examples / "tiny.py").write_text("import structra\n")

    def run(page, css=""):
        (docs / "gallery.md").write_text(page)
        (docs / "site.css").write_text(css)
        folders = {"docs_dir": str(docs), "site_dir": str(tmp_path / "site")}
        config = load_config(str(ROOT / ".mkdocs.yml"), nav=["gallery.md"], plugins=["search"], **folders)
        monkeypatch.setattr(config.hooks["docs/hooks.py"], "EXAMPLES", examples)
        build(config)
        warnings = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
        return (tmp_path / "site" / "gallery.html").read_text("utf-8"), warnings

    return run


def test_a_sound_page(build_site, tmp_path):
    page = "If $a<b$:\n\n$$\n\\frac{1}{2}\n$$\n\n`$HOME` [source](../examples/tiny.py) [away](https://example.invalid)"
    html, warnings = build_site(f"{page} `examples/tiny.py` `examples/NAME.py`")
    assert warnings == []
    assert "<math><mi>a</mi><mo>&lt;</mo><mi>b</mi></math>" in html
    assert '<math display="block"><mfrac><mn>1</mn><mn>2</mn></mfrac></math>' in html
    assert html.count('href="examples/tiny.html"') == 2
    assert '<span class="kn">import</span>' in (tmp_path / "site" / "examples" / "tiny.html").read_text("utf-8")
    assert b"MATH" in (tmp_path / "site" / "assets" / "math.ttf").read_bytes()[:400], "the font's table for formulas"


def test_each_fault_draws_a_warning(build_site):
    page = "$\\nonsense$\n\nNo blank line\n$$ x $$\n\n![](https://example.invalid/a.png)"
    _, warnings = build_site(page, css="p { background: url(//example.invalid/b.png) }")
    expected = ["\\nonsense does not convert", "left as text", "example.invalid/a.png", "example.invalid/b.png"]
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))
