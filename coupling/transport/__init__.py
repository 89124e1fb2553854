"""The nodes, the flow that they feel, and the way of ensembles from one to the next."""
