"""Operators that move an ensemble to given moments."""
