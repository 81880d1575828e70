"""Figures of solutions, sweeps, fits and profiles. They need the `plot` extra."""
