"""Designs for observations that share a random field."""
