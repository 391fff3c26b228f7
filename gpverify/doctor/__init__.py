"""Checks that each way of computing that this machine has gives the right answers."""
