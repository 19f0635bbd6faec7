"""Having XLA compile work on small arrays as few CPU kernels. No result depends on it."""
