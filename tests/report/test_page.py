"""The file itself, and what the page says where it has no figure."""

import base64
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import attrs
import pytest

import structra as st
from tests.cases import base_case, loan, tranches, whole
from tests.report.pages import MODEL, PYTHON, report, small_clo

HOSTILE = '<script>"&{{7*7}}'


def run(deals, model=MODEL, **options):
    return st.simulate(deals, model, **{"scenarios": 300, "seed": 123456} | options)


def with_strip():
    deal = small_clo()
    return attrs.evolve(
        deal, tranches=[st.Tranche("X", notional="A", coupon=0.01), *deal.tranches], waterfall=st.Priority.sequential()
    )


def secured():
    curve = st.QuadraticGaussianIntensity(y0=0.0, alpha=0.2, beta=0.0, kappa=1.0, sigma=0.1)
    collateral = st.Collateral(value=1, fraction=0.7, drift=0, volatility=0.1, correlation=0)
    deal = whole(st.Pool.repeat(loan(maturity=1, curve=curve, recovery=collateral), 3))
    return run(deal, st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.3))


def bonds():
    return st.horizon_risk(st.Pool.repeat(loan(coupon=0.05), 5), MODEL, rates=0.03, horizon=1, scenarios=200, seed=1)


WITHOUT = {
    "summary only": (lambda: run(small_clo(), summary_only=True), "the run kept only a summary of its scenarios"),
    "few scenarios": (lambda: run(small_clo(), scenarios=1), "that takes at least 200 scenarios"),
    "untracked": (
        lambda: run(small_clo(), track="clo/equity"),
        "The run did not track A and B",
        "not tracked in this run",
        "The pool of clo was not tracked",
    ),
    "synthetic": (lambda: run(base_case(2, 10)), "neither a coupon nor any excess interest", "has no coverage test"),
    "strip": (lambda: run(with_strip()), "An interest-only strip has no principal to lose or to rate"),
    "pricing": (
        lambda: run(small_clo(), measure=st.RiskPremium(intensity=0.01)),
        "Not a forecast",
        "No rating is implied",
    ),
    "path": (lambda: run(small_clo(), st.CreditCycle(MODEL, path=[-2])), "one path of the credit cycle as certain"),
    "secured": (secured, "recoveries from collateral can only be simulated", "does not say which states are bad"),
    "large graph": (
        lambda: base_case(100, 2),
        "no break-even rate for cdo: the search for it would project 200 loans",
        "rmbs0, rmbs1, rmbs2 and 97 more",
    ),
    "many deals": (
        lambda: [whole(st.Pool([loan(balance=i + 1)]), f"d{i}") for i in range(6)],
        "shows in full the 4 largest. d5: a pool of 6",
    ),
    "mean flows": (lambda: run(small_clo()).flows, "Mean cash flows keep no record of tests"),
    "one scenario": (
        lambda: run(small_clo()).scenario(3),
        "one scenario of a simulation",
        "One set of cash flows gives no chances",
    ),
    "other curve": (
        lambda: st.project(small_clo(), curve=st.CreditCurve.from_cdr(0.08)),
        "8.00% a year. The projection sets this",
    ),
    "bonds": (bonds, "does not record its bonds' terms"),
}


@pytest.mark.parametrize("case", WITHOUT)
def test_the_page_says_why_it_has_no_figure(case, tmp_path):
    build, *reasons = WITHOUT[case]
    page = report(build(), tmp_path)
    assert [reason for reason in reasons if reason not in page.text] == []
    assert not PYTHON.search(page.text)


def test_a_rating_and_a_yield_are_left_out_where_they_would_mislead(tmp_path):
    result = run(with_strip(), measure=st.RiskPremium(intensity=0.01))
    table = report(result, tmp_path, price_paid=0.99).table("Capital structure")
    assert table["A"]["Implied rating"] == table["X"]["Yield"] == table["X"]["Expected loss"] == "–"
    assert (
        report(result, tmp_path, price_paid={"clo/X": 0.03})
        .table("Capital structure")["X"]["Yield"]
        .endswith("3% of par")
    )


def test_the_file_stands_alone_and_users_text_stays_text(tmp_path):
    pool = st.Pool([loan(sector=HOSTILE, obligor=HOSTILE), loan(sector="b", balance=2)])
    deal = st.Deal("証券\x00", pool, [st.Tranche(HOSTILE, share=0.5), st.Tranche("$x$", share=0.5)], frequency=1)
    result = run(deal, st.GaussianCopula({HOSTILE: 0.1, "b": 0.1}))
    stress = st.stress(deal, MODEL, cases={HOSTILE: st.Stress(recovery=0)}, scenarios=10, seed=1)
    page = report(
        result, tmp_path, drawn=True, title=f"</title>{HOSTILE}", stress=stress, assumptions={HOSTILE: HOSTILE}
    )
    assert "script" not in page.tags and f"</title>{HOSTILE}" in page.text
    assert all(HOSTILE in page.sections[heading] for heading in ("The pool", "Priority of payments", "Stress"))
    assert (
        r"証券\x00/$x$" in page.text
        and f"Seed 123456 {HOSTILE} {HOSTILE} Version Structra {st.__version__}" in page.text
    )
    images = [link.removeprefix("data:image/svg+xml;base64,") for link in page.links if not link.startswith("#")]
    pictures = [ElementTree.fromstring(base64.b64decode(image, validate=True)) for image in images]
    assert not any(picture.findall(".//{*}script") for picture in pictures)
    assert {HOSTILE, "$x$"} <= set(pictures[0].itertext())
    for label in (f"{HOSTILE}  50.0%", "Systematic risk: the chance of better times"):
        assert sum(label in picture.itertext() for picture in pictures) == 1


def test_a_report_is_the_same_on_an_executor(tmp_path):
    result = run(small_clo(), scenarios=8000)
    with ThreadPoolExecutor(2) as executor:
        assert report(result, tmp_path, executor=executor).text == report(result, tmp_path, workers=1).text


def test_notebook_tables_escape_names():
    deal = st.Deal(HOSTILE, st.Pool([loan()]), tranches())
    for shown in (deal, st.simulate(deal, MODEL, scenarios=10, seed=1), st.project(deal)):
        html = shown._repr_html_()
        assert "<table" in html and "<script" not in html and "&lt;script&gt;" in html


def test_bad_arguments_are_refused(tmp_path):
    flows, path = st.project(small_clo()), tmp_path / "report.html"
    for result, options, message in (
        (flows, {"path": tmp_path / "gone" / "report.html"}, "cannot write .* there is no folder"),
        (flows.summary(), {}, "it was given a DataFrame; give what simulate, project or horizon_risk returns"),
        (flows, {"date": "next Tuesday"}, "date is"),
        (flows, {"price_paid": 99.5}, "write 99.5 as 0.995"),
        (flows, {"price_paid": {"clo/equty": 0.9}}, 'Did you mean "clo/equity"'),
        (small_clo(), {"price_paid": 0.9}, "there are no cash flows"),
        (flows, {"rating_scale": "moodys"}, "it must be a RatingScale"),
        (flows, {"strata": ["maturty"]}, 'Did you mean "maturity"'),
        (flows, {"assumptions": "3%"}, "it must be a mapping"),
    ):
        with pytest.raises(st.StructraError, match=f"write_report: .*{message}"):
            st.write_report(result, **{"path": path} | options)
    assert not list(tmp_path.iterdir())
