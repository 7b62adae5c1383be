"""Run the command line as ``python -m irtkit``, which does the same as the ``irtkit`` command."""

import sys

from irtkit.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
