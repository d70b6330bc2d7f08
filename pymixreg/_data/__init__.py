"""From frames and formulas to checked arrays."""
