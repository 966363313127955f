"""The files that users keep: laws, studies and scenario tables."""
