"""From frames to arrays, by one path for fitting and for prediction."""
