"""Many solves of one model: sweeps, calibration and plots."""
