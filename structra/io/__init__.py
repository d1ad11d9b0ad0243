"""Tapes, deal files, and results as CSV, JSON and workbooks."""
