"""Improve a law on the simulated closed loop, within its limits."""
