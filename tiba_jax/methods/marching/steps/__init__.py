"""The step, its control, the rounds of passes, and blocks in lockstep."""
