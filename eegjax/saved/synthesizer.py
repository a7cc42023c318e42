"""The saved generator, with the channels, rate and classes of its trials."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from eegjax import data
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.core.specs import Spec, parse_spec
from eegjax.data import Trials
from eegjax.frontend.input_spec import InputSpec
from eegjax.generative import Generator, training_steps
from eegjax.saved.directory import save_model

MAX_SAMPLE_BYTES = 8 * 2**30


@dataclass(frozen=True, eq=False)
class Synthesizer:
    """A fitted generator with the channels, rate and classes of its trials. `eegjax.load` returns one.

    Attributes:
        generator: The fitted generative model. Its `design` states the architecture and the loss.
        layout: The channels, rate, unit and classes.
        description: A sentence on what was trained, and on how many trials.
        seed: The training seed, which is the default for sampling.
    """

    generator: Generator
    layout: InputSpec
    description: str
    seed: int

    def sample(self, count: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Generate synthetic trials as arrays.

        Args:
            count: The number of trials per class, up to 8 GiB in total.
            seed: The random seed. By default the training seed.

        Returns:
            Trials `(count * classes, channels, times)` in the training trials' unit, and a label for each.
        """
        trials = self.sample_trials(count, seed)
        return trials.x, np.array(self.layout.classes)[trials.y]

    def sample_trials(self, count: int, seed: int | None = None) -> Trials:
        """Generate synthetic `Trials` with rate, channels and classes, as `eegjax.data.write` accepts them.

        Args:
            count: The number of trials per class, up to 8 GiB in total.
            seed: The random seed. By default the training seed.

        Returns:
            The trials, sorted by class.
        """
        layout = self.layout
        max_count = MAX_SAMPLE_BYTES // (4 * len(layout.classes) * len(layout.channels) * layout.n_times)
        if not isinstance(count, int | np.integer) or not 1 <= count <= max_count:
            raise InputError(f"count must be an integer from 1 to {max_count} (8 GiB of trials); got {count!r}.")
        x, y = self.generator.sample(int(count), self.seed if seed is None else check_seed(seed))
        return dataclasses.replace(
            data.from_arrays(x, None, layout.sfreq, ch_names=layout.channels),
            y=np.asarray(y),
            class_names=layout.class_names,
            unit=layout.unit,
            tmin=layout.tmin,
            band=(layout.band[0], layout.band[1]),
            notch=layout.notch,
            simulated=True,
        )

    def save(self, folder: str | Path) -> None:
        """Write the generator for `eegjax.load` and `--mode=generate`. Nothing is pickled.

        Args:
            folder: The output directory. It may only hold a generator, which is replaced.
        """
        header: State = {"kind": "generator", "description": self.description, **self.generator.design}
        header |= {**self.layout.to_state(), "seed": self.seed}
        save_model(Path(folder), header | {"preprocessing": None, "generator": self.generator.to_state()})

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a synthesizer from the contents of its directory. `eegjax.load` calls this.

        Args:
            state: The directory's `model.json`, with its arrays inserted.

        Returns:
            A synthesizer that samples as the saved one did.
        """
        generator, layout = Generator.from_state(state["generator"]), InputSpec.from_state(state)
        layout.check_classes(generator.task.n_classes)
        return cls(generator, layout, state["description"], check_seed(state["seed"]))


def set_training_steps(spec: Spec, steps: int | None) -> Spec:
    """Return the generator `spec` with `steps` training steps, if that generator is trained iteratively."""
    name, options = parse_spec("generator", spec)
    return {"name": name, **options, **({"steps": steps} if steps is not None and training_steps(name, 1) else {})}


def check_seed(seed: object) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
        raise InputError(f"seed must be an integer from 0 to {2**31 - 1}; got {seed!r}.")
    return int(seed)
