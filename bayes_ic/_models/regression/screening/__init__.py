"""Imperfect tests, and cases that are present at entry."""
