"""Components that are regressions."""
