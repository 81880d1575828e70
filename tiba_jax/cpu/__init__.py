"""Every trick for XLA on a CPU. `switch.py` turns them all off."""
