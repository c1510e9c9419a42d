"""Point estimates, and the `Fit` that holds them."""
