"""The exchange, samples, bounds and proofs."""
