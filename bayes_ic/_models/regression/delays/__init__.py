"""Delays whose origin is uncertain, or that are right-truncated."""
