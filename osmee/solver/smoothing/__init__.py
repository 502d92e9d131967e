"""Where lambda is chosen."""
