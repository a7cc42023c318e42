"""Run all speed and memory benchmarks sequentially. The machine must be otherwise idle.

python -m benchmarks --peer-python PEER/bin/python
"""

import argparse
import subprocess
import sys

WITH_PEER = ("steps", "augmentations", "study")
WITHOUT_PEER = ("latency", "scaling", "stacking", "population", "reading", "generators --time")

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--peer-python", required=True, help="a Python with torch and braindecode")
peer = ["--peer-python", parser.parse_args().peer_python]
for name in (*WITH_PEER, *WITHOUT_PEER):
    print(f"\n## {name}\n", flush=True)
    subprocess.run(
        [sys.executable, "-m", *f"benchmarks.{name}".split(), *(peer if name in WITH_PEER else [])], check=True
    )
