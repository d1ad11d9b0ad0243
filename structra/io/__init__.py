"""Tapes and deal files."""
