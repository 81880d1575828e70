"""Joint fits in which the sets' values are draws from a population, by Laplace's approximation."""
