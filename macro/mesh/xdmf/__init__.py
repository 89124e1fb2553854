"""XDMF meshes."""
