"""matplotlib figures, from arrays and frames."""
