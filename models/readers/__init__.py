"""Readers of users' maps and tables."""
