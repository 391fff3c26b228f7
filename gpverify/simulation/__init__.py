"""Models, and the simulators that turn points into samples."""
