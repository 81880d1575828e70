"""Terms that act on a signal, by product integration."""
