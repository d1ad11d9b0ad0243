"""Loan tapes: a file becomes a grid of text, its columns and rows are told apart, and its cells become terms."""

from structra.io.tape.read import read_tape

__all__ = ["read_tape"]
