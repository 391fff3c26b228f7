"""Tables of points, results and traces, however they were saved."""
