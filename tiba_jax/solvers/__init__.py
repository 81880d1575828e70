"""Linear solve, Newton iteration, adaptivity, and the `Solution` that they return."""
