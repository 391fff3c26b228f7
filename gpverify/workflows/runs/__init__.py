"""The stages of a run, each stored as it goes: the search, and then what is to follow it."""
