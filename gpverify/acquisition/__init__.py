"""Scores of single points, and the rules that choose a batch."""
