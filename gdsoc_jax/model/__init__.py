"""What a user writes down: a process and its uncertainty, with the checks on them."""
