"""One reader per kind of input, each following `reader.Reader`."""
