"""Correctness and speed on a GPU, beside braindecode on the same card. All data is simulated.

    python -m benchmarks.gpu [correctness] [steps] [stacks] [study] --output DIRECTORY [--peer-python PYTHON] [--tiny]

Each part appends to DIRECTORY/<part>.md row by row.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.gpu import correctness, steps, study
from benchmarks.gpu.settings import Settings

# The parts that start processes come first, so that they find the device unused.
PARTS = {
    "correctness": correctness.check_correctness,
    "study": study.time_study,
    "steps": steps.time_steps,
    "stacks": steps.time_stacks,
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", choices=list(PARTS), help="default: all")
    parser.add_argument("--output", type=Path, default=Path("runs/gpu"), help="the directory for tables and logs")
    parser.add_argument("--peer-python", type=Path, help="a Python with torch and braindecode; else only ours is timed")
    parser.add_argument("--tiny", action="store_true", help="use sizes that test this command on a CPU")
    arguments = parser.parse_args(argv)
    # By default, the first JAX process would take three quarters of the memory that the others and the peer need.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    arguments.output.mkdir(parents=True, exist_ok=True)
    settings = Settings(arguments.output, arguments.peer_python, arguments.tiny)
    succeeded = [run_part(settings) for name, run_part in PARTS.items() if name in (arguments.parts or PARTS)]
    return int(not all(succeeded))


if __name__ == "__main__":
    sys.exit(main())
