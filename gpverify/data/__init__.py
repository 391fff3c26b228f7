"""Simulations and figures: the plain data that the other parts hand each other."""
