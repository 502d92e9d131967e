"""Every warning, in the user's words."""
