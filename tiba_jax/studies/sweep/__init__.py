"""`sweep`: one model solved for many sets of parameters."""
