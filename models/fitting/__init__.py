"""Maximum likelihood for any model, and what follows from a fit."""
