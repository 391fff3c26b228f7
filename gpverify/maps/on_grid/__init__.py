"""The GPs' probability at every cell of a grid, computed quickly."""
