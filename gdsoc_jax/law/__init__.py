"""What a law is: its structure, its command and its controller."""
