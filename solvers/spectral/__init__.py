"""Operators that are diagonal in a Fourier basis: transforms, symbols and time stepping."""
