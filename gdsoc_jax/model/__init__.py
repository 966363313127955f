"""What a user writes down: the process, its uncertainty and scenarios, and their checks."""
