"""The compiled pass over the rows, the M-step, and the posterior density that uses them."""
