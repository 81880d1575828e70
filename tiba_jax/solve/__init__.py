"""`solve`, the search for a method, and the `Solution` that they give."""
