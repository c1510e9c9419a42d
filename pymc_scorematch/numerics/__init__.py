"""Work on plain arrays, with no word of densities or models."""
