"""One writer per kind of output. Each takes checked uint8 RGB frames, one at a time."""
