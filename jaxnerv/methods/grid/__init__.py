"""Our own method: sparse feature grids, fitted to squared error + λ · bits."""
