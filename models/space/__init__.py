"""Landscapes, sites and candidates."""
