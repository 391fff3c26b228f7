"""Which Gaussian processes there are, and when they are refitted."""
