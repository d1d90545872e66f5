"""POD-Galerkin reduction, partial moments, and two simulators that are independent of it."""
