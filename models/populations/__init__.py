"""Equations, states, events and dispersal."""
