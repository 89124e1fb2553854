"""Starting a flow from the state of a run with another mesh, ensemble size or fluid."""
