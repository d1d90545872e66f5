"""Long-distance dispersal, the random fields that it makes, and surveys of particles."""
