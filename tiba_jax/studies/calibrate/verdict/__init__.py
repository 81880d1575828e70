"""From a minimum to a `Fit`: its errors, its flags and its messages."""
