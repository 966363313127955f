"""Simulate a law on the plant, and judge it."""
