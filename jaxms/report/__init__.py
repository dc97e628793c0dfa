"""Plots, the HTML report, and a fit in plain text."""
