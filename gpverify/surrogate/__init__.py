"""Gaussian processes of robustness, their fitting and the map."""
