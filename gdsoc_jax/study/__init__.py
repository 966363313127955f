"""Run a whole study, from its file to its results."""
