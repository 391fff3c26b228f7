"""What follows from a map: shares, intervals, safe ranges, caveats and the gate."""
