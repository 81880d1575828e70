"""Collocation on one panel after another, with the past kept in a tree of blocks."""
