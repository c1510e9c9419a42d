"""`Regression`, and what it predicts."""
