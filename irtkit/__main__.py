"""``python -m irtkit``."""

import sys

from irtkit.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
