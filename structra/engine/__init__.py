"""Resolve the deal graph into arrays once, draw defaults, walk the graph, return a result."""
