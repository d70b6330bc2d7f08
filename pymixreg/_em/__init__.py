"""One loop, the steps that it can take, and the search over starts."""
