"""Plots and printed text."""
