"""What rheologists read from a standalone run, and the fit of a model to what they measured."""
