import sys

from experiments.assets.grid_start import Flags, main

__all__ = ["Flags", "main"]

if __name__ == "__main__":
    sys.exit(main())
