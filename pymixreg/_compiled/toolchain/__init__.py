"""How code is traced, compiled, cached and given memory. Nothing here is statistics."""
