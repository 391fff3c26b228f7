"""Calling a System and watching it, to learn its states and find its mistakes."""
