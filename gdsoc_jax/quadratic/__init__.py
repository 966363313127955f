"""The quadratic loss, and how a law is found on it."""
