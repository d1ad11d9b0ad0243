"""Five-quote implied-copula fits, beside FinancePy's one pricing of six tranches; and the other calibrations."""

import functools
import time
import warnings

import structra as st
from tests.benchmarks.bench_pricing import FINANCEPY, RATE, TENORS, index_deal
from tests.benchmarks.harness import best_seconds, financepy_number, row
from tests.cases import TwoMethodClayton
from tests.pricing.markets import ITRAXX_QUOTES, MUROMACHI_QUOTES, itraxx, muromachi, quotes_from


def main():
    warnings.simplefilter("ignore", st.StructraWarning)
    peer = financepy_number(FINANCEPY)
    index, (unlike, _) = itraxx(), index_deal()
    unlike_quotes = quotes_from(unlike, st.GaussianCopula(0.15))
    falling = {"recovery": st.StateRecovery(0.4)}
    cases = {
        "125 unlike names": (unlike, unlike_quotes, {}),
        "125 unlike names, smoothness": (unlike, unlike_quotes, {"objective": "smoothness"}),
        "125 unlike names, state recovery": (unlike, unlike_quotes, falling),
        "six ratings": (muromachi(), MUROMACHI_QUOTES, {}),
        "iTraxx": (index, ITRAXX_QUOTES, {}),
        "iTraxx, state recovery": (index, ITRAXX_QUOTES, falling),
    }
    for label, (deal, quotes, terms) in cases.items():

        def fit(deal=deal, quotes=quotes, terms=terms):
            return st.fit_implied_copula(deal, quotes, discount=RATE, **terms)

        ours, worst = best_seconds(fit, repeats=5), f"worst residual {fit().residuals.abs().max() * 1e4:.2f} bp"
        if peer:
            detail = f"{ours * 1e3:.0f} ms against {peer * 1e3:.0f} ms; {worst}"
            row(f"Fit, {label}: times FinancePy's speed", f"{peer / ours:.1f}x", "1x", detail)
        else:
            row(f"Fit, {label}", f"{ours * 1e3:.0f} ms", "", f"{worst}; set FINANCEPY_PYTHON to compare")

    seconds = best_seconds(lambda: st.implied_correlations(index, ITRAXX_QUOTES, discount=RATE))
    row("Compound and base correlations of five iTraxx quotes", f"{seconds * 1e3:.0f} ms")
    one, two = {"theta": (0.01, 2)}, {"correlation": (0, 0.9), "df": (2, 50)}
    for label, model, parameters in (
        ("Clayton", st.ClaytonCopula(0.4), one),
        ("Clayton of two methods", TwoMethodClayton(0.4), one),
        ("Student t, two parameters", st.StudentTCopula(0.2, 8), two),
    ):
        fit = functools.partial(st.fit_copula, model, index, ITRAXX_QUOTES, parameters=parameters, discount=RATE)
        seconds = best_seconds(fit, repeats=1, clock=time.process_time)
        once = best_seconds(functools.partial(st.price, index, fit().model, discount=RATE), clock=time.process_time)
        row(f"fit_copula, {label}: times one price", f"{seconds / once:.0f}x", "", f"{seconds:.2f} s of CPU")
    names = [{years: (0.002 + i * 1e-5) * shape for years, shape in TENORS.items()} for i in range(1000)]
    seconds = best_seconds(lambda: [st.bootstrap_cds(name, recovery=0.4, discount=RATE) for name in names])
    row("Bootstrap of 1,000 names, four tenors each", f"{seconds * 1e3:.0f} ms")


if __name__ == "__main__":
    main()
