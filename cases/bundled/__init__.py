"""Case files and geometries that ship with the package."""
