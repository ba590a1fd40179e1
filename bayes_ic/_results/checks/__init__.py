"""Predictive checks: replicated data, and calibrated tests of what was observed."""
