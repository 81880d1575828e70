"""The terms that remember: integrals, delays and histories, and the tree of the past."""
