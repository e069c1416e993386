"""Work-arounds for XLA's CPU backend. On a GPU or TPU, nothing here changes what is computed."""
