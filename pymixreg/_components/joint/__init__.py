"""Several responses that share their component, and are independent within it."""
