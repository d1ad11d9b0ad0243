import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import structra as st
from tests.cases import base_case, loan, tranches, whole

MODEL = st.GaussianCopula(0.2)
HOSTILE = '<script>"&{{7*7}}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name == "src"]

    def handle_data(self, text):
        self.texts += [text.strip()] * bool(text.strip())

    def after(self, text, count=1):
        at = self.texts.index(text) + 1
        return self.texts[at : at + count]


def report(result, folder, **options):
    st.write_report(result, folder / "report.html", **options)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def test_users_text_stays_text(tmp_path):
    pool = st.Pool.repeat(loan(sector=HOSTILE, curve=st.CreditCurve.from_hazard(0)), 5)
    deal = st.Deal("証券\x00", pool, [st.Tranche(HOSTILE, share=1)], frequency=1)
    result = st.simulate(deal, st.GaussianCopula({HOSTILE: 0.1}), scenarios=10, seed=1)
    page = report(result, tmp_path, title=f"</title>{HOSTILE}")
    assert "script" not in page.tags
    assert {HOSTILE, f"</title>{HOSTILE}"} <= set(page.texts)
    pictures = [ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in page.links]
    assert not any(picture.findall(".//{*}script") for picture in pictures)
    assert HOSTILE in pictures[0].itertext()


def test_notebook_tables_escape_names():
    deal = st.Deal(HOSTILE, st.Pool([loan()]), tranches())
    for shown in (deal, st.simulate(deal, MODEL, scenarios=10, seed=1), st.project(deal)):
        page = Page(shown._repr_html_())
        assert "table" in page.tags and "script" not in page.tags
        assert f"{HOSTILE}/senior" in page.texts


def test_a_bad_path_is_refused(tmp_path):
    result = st.simulate(whole(st.Pool([loan()])), MODEL, scenarios=10, seed=1)
    with pytest.raises(st.StructraError, match=r"write_report: cannot write .* there is no folder"):
        st.write_report(result, tmp_path / "gone" / "report.html")


@pytest.mark.parametrize(
    ("model", "options", "drawn"),
    [
        (MODEL, {}, True),
        (st.ClaytonCopula(0.5), {"track": ["rmbs0/senior"]}, True),
        (MODEL, {"summary_only": True}, False),
        (MODEL, {"scenarios": 100}, False),
    ],
)
def test_the_cliff_is_drawn_where_the_result_allows(model, options, drawn, tmp_path):
    result = st.simulate(base_case(2, 10), model, **{"scenarios": 400, "seed": 1} | options)
    page = report(result, tmp_path)
    pictures = [base64.b64decode(link.partition(",")[2]) for link in page.links]
    assert sum(b"Systematic risk" in picture for picture in pictures) == drawn
