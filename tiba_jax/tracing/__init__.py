"""All that looks inside users' functions or traces: evaluation, tabulation, guards and keys."""
