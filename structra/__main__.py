"""`python -m structra`."""

import sys

from structra.cli import main

if __name__ == "__main__":
    sys.exit(main())
