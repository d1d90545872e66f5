"""Families, samplers and detection: from a population to what is counted."""
