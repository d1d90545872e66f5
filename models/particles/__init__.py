"""Particles that fly from one release, and the windows that see them."""
