"""Fitting the same model to many data sets, at once or in turn."""
