"""Confidence and credible intervals for any function of the parameters."""
