"""HiNeRV's method: the papers' own, with its patches, pruning and quantisation."""
