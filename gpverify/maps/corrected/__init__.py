"""The GPs' map as the simulations after the search correct it."""
