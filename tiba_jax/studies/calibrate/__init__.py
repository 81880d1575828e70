"""`calibrate`: the parameters of a model from measurements."""
