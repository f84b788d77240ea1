"""Diagnosis, plots, the command line and bridges to other packages."""
