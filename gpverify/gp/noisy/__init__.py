"""The GPs of a random model, whose runs scatter."""
