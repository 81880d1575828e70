"""Where panels must end: breakpoints, their echoes, events and switches."""
