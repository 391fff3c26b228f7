"""Evaluating formulas on traces whose time stamps are uneven."""
