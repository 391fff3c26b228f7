"""Closed loops written as batched torch systems, and their integration."""
