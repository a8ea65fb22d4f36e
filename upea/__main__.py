"""`python -m upea`."""

import sys

from upea.cli import main

if __name__ == "__main__":
    sys.exit(main())
