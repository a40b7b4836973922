"""Run the `thesis` command as `python -m thesis_lib`."""

import sys

from thesis_lib.cli import main

if __name__ == "__main__":
    sys.exit(main())
