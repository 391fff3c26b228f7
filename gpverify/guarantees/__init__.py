"""What fresh simulations show without trusting the map."""
