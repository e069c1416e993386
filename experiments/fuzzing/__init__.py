"""Feeds damaged input to the library's own parsers, from which only InputError may come."""
