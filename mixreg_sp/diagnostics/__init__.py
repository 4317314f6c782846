"""Checks of the data, of the fit and of the assumptions. Each finding is a warning or a note."""
