"""Structra: correlated defaults, waterfalls and resecuritisation."""

import importlib
import re
from pathlib import Path
from typing import Any

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Find a public name in the module whose `__all__` lists it."""
    root = Path(__file__).parent
    if (root / name).is_dir():
        return importlib.import_module(f"structra.{name}")
    for path in sorted(root.glob("*/**/*.py")):
        listed = re.search(r"^__all__ = \[(.*?)\]", path.read_text(encoding="utf-8"), re.M | re.S)
        if listed and f'"{name}"' in listed[1]:
            parts = [part for part in path.relative_to(root).with_suffix("").parts if part != "__init__"]
            globals()[name] = getattr(importlib.import_module(".".join(["structra", *parts])), name)
            return globals()[name]
    raise AttributeError(f"module 'structra' has no attribute {name!r}")
