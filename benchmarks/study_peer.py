"""The study of `benchmarks.study` in braindecode. That script runs this file in the peer's Python.

Arguments: the trials' file, the model, the steps and the seeds. The last line printed is each arm's accuracy.
"""

import json
import sys
import warnings
from typing import Any

import numpy as np
import torch
from braindecode import augmentation, models
from timing import count_threads

BATCH_SIZE = 64


def build_network(name: str, channels: int, times: int) -> torch.nn.Module:
    """Build the network with the sizes in samples that eegjax's durations have at 125 Hz."""
    shape = {"n_chans": channels, "n_outputs": 2, "n_times": times}
    if name == "eegnet":
        return models.EEGNet(**shape, kernel_length=62)
    return models.ShallowFBCSPNet(**shape, filter_time_length=12, pool_time_length=38, pool_time_stride=8)


def build_transforms(seed: int) -> dict[str, Any]:
    return {
        "none": lambda x, y: (x, y),
        "gaussian_noise": augmentation.GaussianNoise(1.0, std=0.2, random_state=seed),
        "segment_recombination": augmentation.SegmentationReconstruction(0.5, n_segments=8, random_state=seed),
    }


def train_model(model: torch.nn.Module, transform: Any, x: torch.Tensor, y: torch.Tensor, steps: int) -> None:
    optimizer = torch.optim.AdamW(model.train().parameters(), lr=3e-3, weight_decay=0.01)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, steps, pct_start=0.05, cycle_momentum=False)
    order = torch.cat([torch.randperm(len(x)) for _ in range(steps * BATCH_SIZE // len(x) + 1)])
    for rows in order[: steps * BATCH_SIZE].view(steps, BATCH_SIZE):
        batch, labels = transform(x[rows], y[rows])
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(batch), labels).backward()
        optimizer.step()
        schedule.step()


def main(path: str, name: str, steps: int, seeds: int) -> dict[str, float]:
    data = dict(np.load(path))
    x, y = torch.from_numpy(data["x"]), torch.from_numpy(data["y"]).long()
    scores: dict[str, list[float]] = {}
    for subject in np.unique(data["subject"]):
        training, test = ((data["subject"] == subject) & (data["is_test"] == side) for side in (False, True))
        for seed in range(seeds):
            for arm, transform in build_transforms(seed).items():
                torch.manual_seed(seed)
                model = build_network(name, *x.shape[1:])
                train_model(model, transform, x[training], y[training], steps)
                with torch.no_grad():
                    is_correct = model.eval()(x[test]).argmax(1) == y[test]
                scores.setdefault(arm, []).append(is_correct.float().mean().item())
    return {arm: float(np.mean(values)) for arm, values in scores.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(count_threads())
    print(json.dumps(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))))
