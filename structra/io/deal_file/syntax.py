"""Between a file's bytes and plain data."""

import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from structra.errors import StructraError, show
from structra.io.deal_file.layout import FORMAT, MAX_BYTES, MAX_NESTING
from structra.io.tape.formats.encoding import marked_encoding

# The parser takes quadratic time over a key of many parts, so such a key is found first.
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")
_STRING_OR_COMMENT = re.compile(
    r""" "{3} (?:[^"\\]++ | \\. | "(?!""))*+ "*+ | '{3} (?:[^']++ | '(?!''))*+ '*+
    | " (?:[^"\\\n]++ | \\.)*+ "? | ' [^'\n]*+ '? | \# [^\n]*+ """,
    re.VERBOSE | re.DOTALL,
)
_TOO_DEEP = f"it nests lists and tables more than the limit of {MAX_NESTING} deep. Flatten it."
_HINTS = {
    "[“”‘’]": 'Use straight quotes, ".',
    "[\u00a0\u3000]": "Replace its no-break or wide space with a plain one.",
    r'"[^"]*\\': "Write a path with / between its folders.",
    r"\d\s*%": "Write 3% as 0.03.",
    r"=\s*-?\d+,\d": "Write numbers as 0.03 and 1_000_000, without commas.",
    r"=\s*-?\.\d": "Write .5 as 0.5.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*(?!true|false|inf)[A-Za-z]": "Put text in quotes.",
    r"\{[^}]*$": "A table in braces must stay on one line.",
}
_LINE_WIDTH = 100
_SUBSECTIONS = {"deals": ("waterfall", "groups"), "stress": ("cases",)}


def parse(path: Path) -> dict[str, Any]:
    """The file's data, if it is TOML of a format that this version reads, and within the limits."""
    text = _read_text(path)
    if _DEEP_KEY.search(_STRING_OR_COMMENT.sub("x", text)):
        raise StructraError(_TOO_DEEP)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise StructraError(_TOO_DEEP) from None
    except ValueError as error:
        raise StructraError(f"it is not valid TOML: {error}.{_advice(text, str(error))}") from None
    check_nesting(data)
    version = data.get("format")
    if type(version) is int and version > FORMAT:
        raise StructraError(f"it is in format {version}, and this Structra reads up to {FORMAT}. Upgrade Structra.")
    if type(version) is not int or version != FORMAT:
        found = "it does not say its format" if version is None else f"its format is {show(version)}"
        raise StructraError(f"{found}. Make its first line: format = {FORMAT}")
    return data


def check_nesting(data: Any) -> None:
    level = [data]
    for _ in range(MAX_NESTING):
        inner = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
        level = [item for item in inner if isinstance(item, dict | list)]
    if level:
        raise StructraError(_TOO_DEEP)


def check_length(size: int) -> None:
    if size > MAX_BYTES:
        raise StructraError(f"it is larger than the limit of {MAX_BYTES:,} bytes. Keep loans in a tape.")


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise StructraError(f"it cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    check_length(len(content))
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise StructraError(f"line {line} is not UTF-8 text. If this is a deal file, save it as UTF-8.") from None
    if "\0" in text:
        raise StructraError("it is not UTF-8 text. If this is a deal file, save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _advice(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip(" \t")[:200]
    hint = next((f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f"{hint} The line is: {line}"


def render(data: dict[str, Any]) -> str:
    """TOML laid out as people write it: a section for the model, the run, each deal, its waterfall and its groups."""
    lines = [f"format = {FORMAT}"]
    for name, section in data.items():
        lines += _section(name, section)
    return "\n".join(lines) + "\n"


def _section(name: str, section: dict[str, Any] | list[dict[str, Any]]) -> list[str]:
    lines, inner = [], _SUBSECTIONS.get(name, ())
    for table in section if isinstance(section, list) else [section]:
        lines += ["", f"[[{name}]]" if isinstance(section, list) else f"[{name}]"]
        lines += [_line(key, value) for key, value in table.items() if key not in inner]
        lines += [line for key in inner if key in table for line in _section(f"{name}.{key}", table[key])]
    return lines


def _assignment(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix("0\n")


def _line(key: str, value: Any) -> str:
    line = _assignment(key) + _inline(value)
    if not isinstance(value, list) or len(line) <= _LINE_WIDTH:
        return line
    return "\n".join([_assignment(key) + "[", *(f"    {_inline(item)}," for item in value), "]"])


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (_assignment(key) + _inline(item) for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")
