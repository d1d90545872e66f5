"""Latent Gaussian fields in space and time, integrated out by the Laplace approximation."""
