"""Between which values the parameters are safe: a box, and the nominal point's margins."""
