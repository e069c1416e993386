import sys

from jaxnerv.cli import main

sys.exit(main())
