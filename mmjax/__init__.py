"""Geometric, signomial and nonnegative quadratic programming in pure JAX."""
