"""The first stage: measurement and exposure, fitted together to the readings."""
