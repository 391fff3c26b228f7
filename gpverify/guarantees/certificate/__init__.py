"""A bound on the map's error, from tests by random simulations."""
