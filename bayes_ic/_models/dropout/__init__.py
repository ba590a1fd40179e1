"""Sensitivity to dropout: by a copula between the event and leaving, or by a hazard multiplied after leaving."""
