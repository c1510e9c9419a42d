"""The generalized posterior: sample it, check it and predict from it."""
