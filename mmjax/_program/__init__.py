"""A standard form made ready for the device: evaluation of values, slopes and curvature."""
