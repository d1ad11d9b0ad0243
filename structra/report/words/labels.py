"""A table keeps its model, or a speed, only as the text of a repr. This puts such text back into words."""

import ast
import contextlib
import re
import warnings
from collections.abc import Callable
from typing import Any

from structra.market.curves import CreditCurve, probability_of
from structra.market.prepayment import Prepayment
from structra.report.text import percent
from structra.report.words.terms import WORDS, in_words

# A name and its brackets, which may hold two more levels of them.
_REPR = re.compile(r"\b[A-Z]\w*\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")
_BARE = re.compile(r"<(?:[\w<>]+\.)*(\w+) object at 0x\w+>")
_BUILDERS: dict[str, Callable[..., Any]] = {kind.__name__: kind for kind in WORDS} | {
    "Prepayment": lambda abs=None, cpr=None: Prepayment.cpr(cpr) if abs is None else Prepayment.abs(abs),
    "CreditCurve": CreditCurve.from_hazard,
}
_NUMBER = r"(inf|\d+(?:\.\d+)?(?:e[+-]\d+)?)"
# The reprs that only summarise their terms, which so cannot be built again.
_SUMMARIES: dict[str, Callable[..., str]] = {
    rf"\bCreditCurve\(by age, (\d+) months, peak hazard {_NUMBER}\)": lambda months, peak: (
        f"a default rate {'of' if months == 1 else 'by loan age that peaks at'} {_yearly(peak)} a year"
    ),
    rf"\bCreditCurve\((\d+) hazards, {_NUMBER} to {_NUMBER}\)": lambda count, first, last: (
        f"{count:.0f} default rates in turn, the first {_yearly(first)} a year and the last {_yearly(last)}"
    ),
    rf"\bPrepayment\(cpr={_NUMBER} to {_NUMBER} over (\d+) months\)": lambda first, last, months: (
        f"a yearly rate by loan age of {percent(first)} in month 1 and {percent(last)} from month {months:.0f}"
    ),
}


def spelled(label: object) -> str:
    """A label that Structra wrote, in words. Text without a repr in it is left as it is."""
    if not isinstance(label, str):
        return in_words(label)
    text = _BARE.sub(r"\1", label)
    for pattern, words in _SUMMARIES.items():
        for found in re.finditer(pattern, text):
            text = text.replace(found[0], words(*map(float, found.groups())))
    return _REPR.sub(_in_words, text)


def _yearly(hazard: float) -> str:
    return percent(float(probability_of(hazard)))


def _in_words(found: re.Match[str]) -> str:
    """A built-in term is built again, and counts if it has this very repr. Any other only loses its punctuation."""
    text = found[0]
    # The text may be that of a user's class, and so anything at all.
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        if repr(term := _rebuilt(ast.parse(text, mode="eval").body)) == text:
            return in_words(term)
    if "=" not in text and not text.endswith("()"):
        return text
    text = re.sub(r"(\w+)=", lambda field: f"{field[1].replace('_', ' ')} ", text.replace("()", ""))
    return re.sub(r"[{}']", "", text).replace("(", " (").replace("[", "(").replace("]", ")")


def _rebuilt(node: ast.expr) -> Any:
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    keywords = {str(keyword.arg): _rebuilt(keyword.value) for keyword in node.keywords}
    return _BUILDERS[ast.unparse(node.func)](*map(_rebuilt, node.args), **keywords)
