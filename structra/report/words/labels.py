"""A table keeps its model, or a speed, only as the text of a repr. This puts such text back into words."""

import ast
import contextlib
import re
from collections.abc import Callable
from typing import Any

from structra.market.curves import CreditCurve
from structra.market.prepayment import Prepayment
from structra.report.words.terms import WORDS, in_words

# A name and its brackets, which may hold two more levels of them.
_REPR = re.compile(r"\b[A-Z]\w*\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")
_BARE = re.compile(r"<(?:[\w<>]+\.)*(\w+) object at 0x\w+>")
_BUILDERS: dict[str, Callable[..., Any]] = {kind.__name__: kind for kind in WORDS} | {
    "Prepayment": lambda abs=None, cpr=None: Prepayment.cpr(cpr) if abs is None else Prepayment.abs(abs),
    "CreditCurve": CreditCurve.from_hazard,
}


def spelled(label: object) -> str:
    """Any label in words. Text without a repr in it is left as it is."""
    return _REPR.sub(_in_words, _BARE.sub(r"\1", label)) if isinstance(label, str) else in_words(label)


def _in_words(found: re.Match[str]) -> str:
    """A built-in term is built again from its literals. Any other only loses Python's punctuation."""
    text = found[0]
    if "=" not in text and not text.endswith("()") and text.partition("(")[0] not in _BUILDERS:
        return text
    with contextlib.suppress(SyntaxError, KeyError, TypeError, ValueError):
        return in_words(_rebuilt(ast.parse(text, mode="eval").body))
    text = re.sub(r"(\w+)=", lambda field: f"{field[1].replace('_', ' ')} ", text.replace("()", ""))
    return re.sub(r"[{}\[\]']", "", text).replace("(", " (")


def _rebuilt(node: ast.expr) -> Any:
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    keywords = {str(keyword.arg): _rebuilt(keyword.value) for keyword in node.keywords}
    return _BUILDERS[ast.unparse(node.func)](*map(_rebuilt, node.args), **keywords)
