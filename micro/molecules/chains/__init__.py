"""Bead-spring chains."""
