"""Studies: their files, scenario tables, figures, the report and export."""
