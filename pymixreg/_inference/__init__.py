"""Information matrices, resampling, relabelling and bands."""
