"""What every density offers, and the densities that users write or that wrap another."""
