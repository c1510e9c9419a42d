"""Normalised distributions that any density can use, for simulation, prediction and the likelihood."""
