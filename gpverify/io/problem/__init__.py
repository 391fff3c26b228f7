"""Problem files, and the models that they name."""
