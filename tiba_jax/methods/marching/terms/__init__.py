"""Each kind of term: how it is made ready for marching, and what the march asks of it."""
