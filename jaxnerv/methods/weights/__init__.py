"""The papers' method: fit a network, then prune, quantise and code its weights."""
