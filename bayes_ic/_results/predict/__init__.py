"""Curves and their summaries."""
