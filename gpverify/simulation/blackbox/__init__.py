"""Models that take one point at a time: Python functions and FMUs."""
