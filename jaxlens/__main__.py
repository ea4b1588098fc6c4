"""`python -m jaxlens` is the `jaxlens` command."""

import sys

from jaxlens._cli import main

if __name__ == "__main__":
    sys.exit(main())
