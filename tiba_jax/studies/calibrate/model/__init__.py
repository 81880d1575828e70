"""A fit's model, parameters and measurements, made ready for it."""
