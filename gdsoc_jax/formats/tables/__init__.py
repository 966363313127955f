"""Scenario tables, from CSV files and workbooks."""
