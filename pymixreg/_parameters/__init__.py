"""Parameters: their constraints, their default priors, and their place in one free vector."""
