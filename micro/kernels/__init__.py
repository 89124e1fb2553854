"""Compiled loops over dumbbells."""
