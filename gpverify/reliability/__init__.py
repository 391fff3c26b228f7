"""Small failure probabilities, by importance sampling in standard normal space."""
