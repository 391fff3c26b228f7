"""Bounded cuts through the map, which the picture and the page draw."""
