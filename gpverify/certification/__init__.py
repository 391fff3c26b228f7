"""Bounding a map's error by fresh simulations, and correcting the map with them."""
