"""The user's table and arguments in, checked arrays out.

Options, columns, formulas and the design belong here, and so does every error about them.
"""
