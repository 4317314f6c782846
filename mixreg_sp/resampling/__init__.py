"""Fitting again: blocks of rows, refits without them, leave-one-out, and parallel work."""
