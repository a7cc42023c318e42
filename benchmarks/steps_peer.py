"""Time braindecode's training steps. `benchmarks.steps` runs this file in the peer's Python.

The argument is a JSON list of [network, batch, channels, times, sfreq]. It prints the seconds of a step of each.
"""

import json
import statistics
import sys
import warnings

import torch
from braindecode import models
from timing import count_threads, time_call, time_repeatedly

N_CLASSES = 4
SECONDS_PER_CASE = 1.0


class LSTM(torch.nn.Module):
    """A PyTorch port of eegjax's LSTM, since braindecode has none."""

    def __init__(self, n_chans: int, n_outputs: int, n_times: int, sfreq: float) -> None:
        super().__init__()
        self.lstm = torch.nn.LSTM(n_chans, 128)
        self.head = torch.nn.Sequential(torch.nn.Dropout(0.3), torch.nn.Linear(128, n_outputs))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        _, (last, _) = self.lstm(x.permute(2, 0, 1))
        return self.head(last[0])


def time_step(name: str, batch: int, channels: int, times: int, sfreq: float) -> float:
    network_class = LSTM if name == "LSTM" else getattr(models, name)
    network = network_class(n_chans=channels, n_outputs=N_CLASSES, n_times=times, sfreq=sfreq)
    optimizer = torch.optim.AdamW(network.train().parameters(), lr=3e-3)
    x, y = torch.randn(batch, channels, times), torch.arange(batch) % N_CLASSES

    def run_step() -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x), y).backward()
        optimizer.step()

    repeats = max(2, round(SECONDS_PER_CASE / time_call(run_step)))
    return statistics.median(time_repeatedly(run_step, repeats, warmup=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    torch.set_num_threads(count_threads())
    torch.set_flush_denormal(True)  # As XLA does; an LSTM's vanishing gradients would otherwise slow it down.
    print(json.dumps([time_step(*case) for case in json.loads(sys.argv[1])]))
