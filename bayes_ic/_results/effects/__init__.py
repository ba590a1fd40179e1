"""Coefficients, their tests, and the effects of covariates and groups."""
