"""Components for several responses without predictors: items, counts and measures."""
