"""The largest requests that are accepted. Larger ones are refused before memory is taken."""

MOST_COMPONENTS = 50
MOST_TERMS = 500
MOST_LEVELS_OF_TEXT = 50
"""Text with more levels than this is a factor only inside C()."""
MOST_LEVELS_OF_ITEM = 100
MOST_PARAMETERS = 20_000
MOST_COEFFICIENTS = 2_000
MOST_CELLS = 2_000_000_000
"""Rows times terms of a design matrix in memory: 16 GB."""
