"""What the kinds share: observations, draws, priors, information and grids."""
