"""Where things are: distances, and grids of places."""
