"""Loops, roots and primitives that work under JAX's transformations."""
