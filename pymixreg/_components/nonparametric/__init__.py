"""Components whose densities are kernel estimates."""
