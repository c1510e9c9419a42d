"""A family on one data set: its linear predictors, starts and priors."""
