"""From formula text to frozen specs."""
