"""The network simplex method, which finishes from nearly optimal potentials."""
