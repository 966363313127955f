"""What a study found, as scores, plots, JSON and an HTML page."""
