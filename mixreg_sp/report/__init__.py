"""What users read and look at: the summary, its markup, and plots.

These are handed tables and arrays, never a results object.
"""
