"""Meshes whose opposite sides are joined."""
