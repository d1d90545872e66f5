"""Parameter-varying PDEs, identified from maps of density by POD-Galerkin reduction."""
