"""Boundary conditions, and what else drives a flow."""
