"""From the surrogate to the figures: the map, shares, intervals and sensitivities."""
