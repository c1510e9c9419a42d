"""The terms of a model, or of a formula, as functions of one vector of parameters."""
