"""CAVINR's method: a trained encoder gives tokens, and a shared decoder draws them."""
