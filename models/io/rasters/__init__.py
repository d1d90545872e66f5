"""From rasters and areas to a landscape."""
