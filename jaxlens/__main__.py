"""`python -m jaxlens` is the `jaxlens` command."""

import sys

from jaxlens._cli import as_process

if __name__ == "__main__":
    sys.exit(as_process())
