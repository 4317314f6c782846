"""Validate the user's table and arguments, and turn them into arrays.

Options, columns, formulas and the design belong here, and so does every error about them.
"""
