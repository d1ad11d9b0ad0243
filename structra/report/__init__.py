"""Plots and the HTML report. Matplotlib and Jinja are imported when they are first used."""
