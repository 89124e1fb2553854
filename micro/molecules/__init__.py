"""Molecular models, and ensembles of them."""
