"""From case files, formulas and tables to a validated case."""
