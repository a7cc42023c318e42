"""braindecode's side of `benchmarks.gpu`, which runs this file in the peer's Python. It prints its result as JSON.

    gpu_peer.py steps CASES_JSON
    gpu_peer.py study TRIALS_FILE STEPS SEEDS ARM [ARM ...]

PyTorch's default precision holds: TF32 for convolutions, float32 for other products. cuDNN's autotuning is on.
"""

import time

START_TIME = time.perf_counter()

import json  # noqa: E402
import statistics  # noqa: E402
import sys  # noqa: E402
import warnings  # noqa: E402
from collections.abc import Callable  # noqa: E402

import numpy as np  # noqa: E402
import torch  # noqa: E402
from braindecode import augmentation, models  # noqa: E402
from study_peer import build_network, build_transforms, train_model  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
CLASS_COUNT = 4


def time_calls(function: Callable[[], object], call_count: int) -> float:
    """Return the median over three rounds of the seconds per call."""
    rounds = []
    for _ in range(3):
        torch.get_device_module(DEVICE).synchronize()
        start = time.perf_counter()
        for _ in range(call_count):
            function()
        torch.get_device_module(DEVICE).synchronize()
        rounds.append((time.perf_counter() - start) / call_count)
    return statistics.median(rounds)


def time_step(name: str, batch_size: int, channel_count: int, sample_count: int, sfreq: float) -> tuple[float, float]:
    """Return the seconds of an eager step, and of one with fused AdamW in a CUDA graph. A CPU has only the first."""
    x = torch.randn(batch_size, channel_count, sample_count, device=DEVICE)
    y = torch.arange(batch_size, device=DEVICE) % CLASS_COUNT

    def build_step(**optimizer_options: bool) -> Callable[[], None]:
        model = getattr(models, name)(n_chans=channel_count, n_outputs=CLASS_COUNT, n_times=sample_count, sfreq=sfreq)
        optimizer = torch.optim.AdamW(model.to(DEVICE).train().parameters(), lr=3e-3, **optimizer_options)

        def take_step() -> None:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()

        return take_step

    eager_seconds = time_calls(build_step(), 30)
    if DEVICE == "cpu":
        return eager_seconds, float("nan")
    take_step = build_step(fused=True, capturable=True)
    with torch.cuda.stream(torch.cuda.Stream()):  # A capture needs its warm-up on a side stream.
        time_calls(take_step, 2)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        take_step()
    return eager_seconds, time_calls(graph.replay, 100)


def time_subject(path: str, step_count: int, seed_count: int, arms: list[str]) -> tuple[float, float, float]:
    """Return the seconds of imports and warm-up, those of one subject's runs, and their mean accuracy."""
    with np.load(path) as arrays:
        x, y, is_test = (torch.from_numpy(arrays[key]).to(DEVICE) for key in ("x", "y", "is_test"))

    def run_arm(arm: str, seed: int, steps: int) -> float:
        mask = augmentation.SmoothTimeMask(1.0, mask_len_samples=25, random_state=seed)
        torch.manual_seed(seed)
        model = build_network("eegnet", *x.shape[1:]).to(DEVICE)
        train_model(
            model, (build_transforms(seed) | {"smooth_time_mask": mask})[arm], x[~is_test], y[~is_test].long(), steps
        )
        with torch.no_grad():
            return (model.eval()(x[is_test]).argmax(1) == y[is_test]).float().mean().item()

    for arm in arms:
        run_arm(arm, 0, 2)
    start = time.perf_counter()
    accuracies = [run_arm(arm, seed, step_count) for seed in range(seed_count) for arm in arms]
    return start - START_TIME, time.perf_counter() - start, statistics.mean(accuracies)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.backends.cudnn.benchmark = True
    if sys.argv[1] == "steps":
        print(json.dumps([time_step(*case) for case in json.loads(sys.argv[2])]))
    else:
        print(json.dumps(time_subject(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), sys.argv[5:])))
