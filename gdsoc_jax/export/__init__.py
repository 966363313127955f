"""A law as files for a plant that has no JAX."""
