"""The two discretisations: grid, memory term, assembly and error estimate."""
