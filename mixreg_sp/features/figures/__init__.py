"""The figures of a fit. They need matplotlib, so each is imported only when it is asked for."""
