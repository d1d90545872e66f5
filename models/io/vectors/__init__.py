"""Points, lines and polygons, and the sites that they stand for."""
