"""What a design review asks of a map: safe ranges, margins, the boundary and comparisons."""
