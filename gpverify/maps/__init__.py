"""What is predicted at any point: by the GPs, by later simulations, or by a sweep."""
