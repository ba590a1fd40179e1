"""Likelihoods as trees of nodes, with exact first and second derivatives."""
