"""Redraw the manual's pictures: `python -m tests.redraw [NAME ...]`, where a name is an example's or a page's.

Each example, and each page whose code saves a figure or a report, runs in an empty folder. Of the pictures that it
leaves there, those that the manual shows go to docs/images.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

from tests.test_docs import PAGES, run_page
from tests.test_examples import EXAMPLES, IMAGES, run_example


def screenshot(page):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        print(f"{page.stem}.png is left as it is: a screenshot needs Chromium.")
        return
    flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --hide-scrollbars --window-size=1100,1010"
    places = [f"--user-data-dir={page.parent / 'profile'}", f"--screenshot={page.with_suffix('.png')}"]
    subprocess.run([browser, *flags.split(), *places, page.as_uri()], check=True, capture_output=True, timeout=120)


def redraw(source, shown):
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        folder = Path(name)
        if source in EXAMPLES:
            run_example(source, folder)
        else:
            run_page(source)
            shown = shown - {f"{script.stem}.png" for script in EXAMPLES}
        for page in folder.glob("*.html"):
            if f"{page.stem}.png" in shown and not page.with_suffix(".png").exists():
                screenshot(page)
        for picture in sorted(folder.glob("*.png")):
            if picture.name in shown:
                # A chart has few colours, and a palette makes its file a third of the size.
                with Image.open(picture) as image:
                    small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                small.save(IMAGES / picture.name, optimize=True)
                print(f"{source.name} drew {picture.name}")


def main(names):
    matplotlib.use("Agg")
    texts = {page: page.read_text("utf-8") for page in PAGES}
    shown = set(re.findall(r"images/([\w-]+\.png)", " ".join(texts.values())))
    drawing = [page for page in PAGES if re.search(r"\.savefig\(|\.write_report\(", texts[page])]
    sources = {path.stem: path for path in [*EXAMPLES, *drawing]}
    if unknown := set(names) - set(sources):
        sys.exit(f"Nothing named {', '.join(sorted(unknown))} draws a picture. Choose from {', '.join(sources)}.")
    for name in names or sources:
        redraw(sources[name], shown)


if __name__ == "__main__":
    main(sys.argv[1:])
