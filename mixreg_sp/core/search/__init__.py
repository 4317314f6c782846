"""Finding the best optimum: where to start, and how the starts are compared."""
