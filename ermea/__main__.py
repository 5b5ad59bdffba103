"""`python -m ermea` is the `ermea` command."""

import sys

from ermea.cli import main

if __name__ == "__main__":
    sys.exit(main())
