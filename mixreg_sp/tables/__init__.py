"""The user's table in, checked arrays out."""
