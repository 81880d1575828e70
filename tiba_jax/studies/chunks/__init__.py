"""Running one program over a long batch, for sweeps and for fits."""
