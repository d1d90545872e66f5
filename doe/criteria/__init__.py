"""What candidates would tell, and the objectives that score a set of them."""
