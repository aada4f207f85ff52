"""`python -m fpcovariate`."""

import sys

from fpcovariate.cli import main

if __name__ == "__main__":
    sys.exit(main())
