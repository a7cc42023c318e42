"""The settings and the output tables that the parts share."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]
PEER_SCRIPT = Path(__file__).parents[1] / "gpu_peer.py"


@dataclasses.dataclass(frozen=True)
class Settings:
    output_directory: Path
    peer_python: Path | None
    is_tiny: bool

    def start_table(self, name: str, header: Sequence[str]) -> Callable[[Sequence[str]], None]:
        """Create `<name>.md`, and return a function that appends a row to it and prints the row."""
        path = self.output_directory / f"{name}.md"
        path.unlink(missing_ok=True)

        def append_row(cells: Sequence[str]) -> None:
            line = f"| {' | '.join(cells)} |"
            print(line, flush=True)
            with path.open("a", encoding="utf-8") as file:
                print(line, file=file)

        print()
        append_row(header)
        append_row(["---"] * len(header))
        return append_row
