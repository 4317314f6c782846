"""What a pickle holds: today's format, and one migration module for all older ones."""
