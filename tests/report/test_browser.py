"""The report in a browser: at a desk, on a phone and on paper."""

import re
import shutil
import subprocess
import sys

import attrs
import pytest

import structra as st
from tests.cases import loan
from tests.report.pages import MODEL, report, small_clo

if sys.platform == "win32":
    pytest.skip("the browser is driven over POSIX pipes", allow_module_level=True)

from tests.report.browser import CHROMIUM, DESK, PHONE, chromium

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

# A4 less the page's margins, in CSS pixels.
PAPER = 688
# What sticks out of the page, or out of its own box. The graph may, inside its frame.
STICKING_OUT = """[...document.querySelectorAll('html, body, body *')].filter(it => !it.closest('.scrolls div')
    && (it.getBoundingClientRect().right > innerWidth + 0.5 || (it.clientWidth && it.scrollWidth > it.clientWidth + 1)))
    .map(it => it.tagName + ' ' + it.textContent.slice(0, 40))"""
# Pictures are drawn with type of 8 points and up, which is 10.7 pixels at their own size.
SMALLEST_TYPE = "Math.min(...[...document.images].map(it => 10.7 * it.width / it.naturalWidth))"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A report with every kind of table, large amounts and names that cannot be broken at a space."""
    held = small_clo("Warehouse_2027_1_of_a_name_without_any_spaces")
    pool = st.Pool(
        [held["B"], *(loan(balance=2e9 + i, coupon=0.09, obligor=f"{'Borrower' * 4}{i}") for i in range(20))]
    )
    deal = attrs.evolve(small_clo(), pool=pool, waterfall=st.Priority.clo(oc=[1.5]))
    cases = {name: st.Stress(hazard_multiplier=2) for name in ("a_long_and_deep_recession", "b", "c", "d")}
    given = {
        "stress": st.stress(deal, MODEL, cases=cases, scenarios=100, seed=1),
        "capital": st.capital(deal, approach="sec_sa", risk_weight=1.0),
        "prices": st.price(deal, MODEL, discount=0.03, method="simulation", scenarios=100, seed=1, running=0.01),
        "decrement": st.decrement_table(deal, [50, 100, 150, 200, 300, 500, 1000], "psa"),
    }
    folder = tmp_path_factory.mktemp("report")
    return folder / "report.html", report(st.simulate(deal, MODEL, scenarios=500, seed=1), folder, drawn=True, **given)


@pytest.mark.parametrize(("width", "media"), [(DESK, "screen"), (940, "screen"), (PHONE, "screen"), (PAPER, "print")])
def test_nothing_overflows_and_pictures_can_be_read(browser, written, width, media):
    browser.open(written[0], width, media)
    assert browser.evaluate("[innerWidth, document.images.length > 8]") == [width, True]
    assert browser.evaluate(STICKING_OUT) == []
    assert browser.evaluate(SMALLEST_TYPE) > (7 if media == "print" else 8.5)
    assert browser.evaluate("performance.getEntriesByType('resource').length + document.scripts.length") == 0


@pytest.mark.skipif(shutil.which("pdftotext") is None, reason="pdftotext is not installed")
def test_the_printed_report_has_every_section_and_figure(browser, written, tmp_path):
    path, page = written
    browser.open(path, DESK)
    (tmp_path / "report.pdf").write_bytes(browser.pdf())
    printed = subprocess.run(["pdftotext", "-raw", tmp_path / "report.pdf", "-"], capture_output=True, check=True)
    text = printed.stdout.decode()
    assert len(page.sections) > 12 and all(heading in text for heading in page.sections)
    # A figure that is cut off at the page's edge loses digits, and so is not found.
    figure = re.compile(r"\d[\d,.]*\d%?")
    assert set(figure.findall(page.text)) - set(figure.findall(text)) == set()
