"""Latent effects: which coordinates they are, and a varying intercept integrated out."""
