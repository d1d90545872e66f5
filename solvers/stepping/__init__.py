"""Finite volumes in space, and error-controlled schemes in time."""
