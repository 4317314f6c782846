"""One module for each thing that a user can ask of a fit.

Each leads from a `Record` to the table, test or figure, so a method of the results is one call.
"""
