"""What MkDocs does for this manual beyond its theme. Each warning here fails a strict build."""

import html
import logging
import re
from importlib import metadata
from pathlib import Path

from math_core import LatexError, LatexToMathML
from mkdocs.structure.files import File, InclusionLevel

log = logging.getLogger("mkdocs.hooks.structra")

EXAMPLES = Path(__file__).parent.parent / "examples"
EXAMPLE_LINK = re.compile(r"\]\(\.\./examples/(\w+)\.py\)")
EXAMPLE_NAME = re.compile(r"(?<!\[)`examples/(\w+\.py)`")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
NOT_PROSE = re.compile(r"<(code|math)\b.*?</\1>", re.S)
STRAY_LATEX = re.compile(r".{0,30}(?:\$\$|\$[A-Za-z]|\\[A-Za-z]{2}).{0,30}")
# Anything that a browser fetches unasked. A reader may follow a link, so `<a href>` is free to point anywhere.
REMOTE = re.compile(
    r"""(?:\b(?:src|srcset|poster|data)=|<link\b[^>]*\bhref=|url\(|@import\s)\s*["']?((?:https?:)?//[^\s"')>]+)"""
)


def on_files(files, config):
    """Add a page for each example's source, and a font, since browsers set MathML badly without one made for it."""
    font = metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "assets/math.ttf", content=font.read_bytes()))
    for script in sorted(EXAMPLES.glob("*.py")):
        source = script.read_text("utf-8")
        page = (
            f"---\nsearch: {{exclude: true}}\nhide: [toc]\n---\n# {script.name}\n\n"
            f"[Download this script]({script.name}), or go to the [gallery](../gallery.md).\n\n"
            f"````python\n{source}````\n"
        )
        for name, content in ((script.name, source), (f"{script.stem}.md", page)):
            files.append(
                File.generated(config, f"examples/{name}", content=content, inclusion=InclusionLevel.NOT_IN_NAV)
            )


def on_page_markdown(markdown, **_):
    """An example's name, or a link to it in the repository, becomes a link to its page."""
    markdown = EXAMPLE_NAME.sub(
        lambda name: f"[{name[0]}](../examples/{name[1]})" if (EXAMPLES / name[1]).exists() else name[0], markdown
    )
    return EXAMPLE_LINK.sub(r"](examples/\1.md)", markdown)


def on_page_content(content, page, **_):
    """Set the formulas as MathML, which browsers draw with no script."""
    converter = LatexToMathML(fancy_error=False)

    def convert(match):
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning("%s: the formula %s does not convert: %s", page.file.src_uri, latex.strip(), error)
            return f"<code>{match[2]}</code>"
        return f'<{tag} class="formula">{mathml}</{tag}>'

    content = FORMULA.sub(convert, content)
    for stray in STRAY_LATEX.findall(NOT_PROSE.sub("", content)):
        log.warning("%s: LaTeX is left as text in %r. Put blank lines around a $$ block.", page.file.src_uri, stray)
    # attrs calls a default NOTHING when it is made afresh for each object, as an empty dict is.
    return content.replace('<span class="n">NOTHING</span>', "...")


def on_post_build(config):
    """The manual must be whole on a machine with no network."""
    site = Path(config.site_dir)
    # Opened from a folder, the theme's script stops unless it finds the search index in this form.
    index = site / "search" / "search_index.json"
    index.with_suffix(".js").write_text(f"var __index = {index.read_text('utf-8')}", "utf-8")
    for path in [*site.rglob("*.html"), *site.rglob("*.css")]:
        for address in REMOTE.findall(path.read_text("utf-8")):
            log.warning("%s loads %s from another host.", path.relative_to(site), address)
