"""Normal regressions with random effects."""
