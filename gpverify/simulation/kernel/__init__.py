"""The compiled path of a `System`."""
