"""Meshes with named boundaries, from files or boxes."""
