"""Functions that come from data: tables, signals and unknowns."""
