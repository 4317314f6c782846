"""Raise this with any change to the numbers: a study resumes only its own version's work."""

__version__ = "0.5.0"
