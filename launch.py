"""Run eegjax from a checkout: `python launch.py --config=configs/quickstart.py --workdir=runs/quickstart`."""

import sys

from eegjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
