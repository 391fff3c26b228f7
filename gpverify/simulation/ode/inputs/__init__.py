"""What a System reads besides its states and constant parameters: signals, delays and noise."""
