"""Colour maps of fields: on a plane, on a wall, and in motion."""
