"""The `structra` command: arguments in, exit code out."""

from structra.cli.console import main

__all__ = ["main"]
