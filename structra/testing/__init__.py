"""Conformance checks for users' extensions."""
