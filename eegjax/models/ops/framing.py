"""Select the algorithm and frame size of a long convolution on a CPU by estimated cost.

- Direct: one block-Toeplitz product. Best for short kernels on few inputs.
- Fourier (overlap-save): transform the frames, mix the inputs at each frequency, and transform back.
- Gauss: the same, with three real products for a complex one instead of four. Best for many inputs and outputs.
- Rank one: spatial filters, then one Toeplitz product for each output. Best for EEGNet's kernel on many inputs.
- Separable: one Toeplitz product for each input, then a product that mixes them. For EEGNet's second kernel.
"""

import functools
from typing import Literal, NamedTuple

from jaxtyping import Array, Float

MAX_HOP = 320
MAX_PHASES = 16
MEMORY_COST = 30
"""Writing and reading a value takes about as long as this many multiplications."""


class RankOneKernel(NamedTuple):
    """kernel[k, i, o] = temporal[k, o] * spatial[i, o]."""

    temporal: Float[Array, "taps outputs"]
    spatial: Float[Array, "inputs outputs"]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.temporal), *self.spatial.shape

    @property
    def dense_kernel(self) -> Array:
        return self.temporal[:, None] * self.spatial


class SeparableKernel(NamedTuple):
    """kernel[k, i, o] = depthwise[k, i] * pointwise[i, o]."""

    depthwise: Float[Array, "taps inputs"]
    pointwise: Float[Array, "inputs outputs"]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.depthwise), *self.pointwise.shape

    @property
    def dense_kernel(self) -> Array:
        return self.depthwise[..., None] * self.pointwise


type AnyKernel = Float[Array, "taps inputs outputs"] | RankOneKernel | SeparableKernel


class Framing(NamedTuple):
    form: Literal["direct", "fourier", "gauss", "rank_one", "separable"]
    hop: int
    """Outputs per frame."""
    phases: int = 1
    """The Fourier algorithms treat this many samples as one, which multiplies the input and output counts by it.

    That shortens the transforms and widens the mixing, which is faster for a long kernel on few inputs.
    """

    def compute_grouped_sizes(self, taps: int) -> tuple[int, int, int]:
        """Return the tap count, the hop and the even frame length, each in units of `phases` samples."""
        taps, hop = -(-(taps + self.phases - 1) // self.phases), self.hop // self.phases
        return taps, hop, (hop + taps) // 2 * 2


class ConvProblem(NamedTuple):
    """A convolution of `batch` signals to `n_out` samples, which are then pooled by `size`."""

    kernel_shape: tuple[int, ...]
    n_out: int
    size: int
    batch: int
    needs_grad: bool
    kernel_type: type | None = None


@functools.lru_cache(maxsize=256)
def choose_framing(problem: ConvProblem) -> Framing:
    """Return the `Framing` with the lowest estimated cost. Its hop is a multiple of `problem.size`."""
    hops = range(problem.size, max(problem.size, min(MAX_HOP, problem.n_out)) + 1, problem.size)
    grouped = [(hop, phases) for hop in hops for phases in range(1, MAX_PHASES + 1) if hop % phases == 0]
    plans = [Framing("direct", hop) for hop in hops]
    plans += [Framing("rank_one", hop) for hop in hops if problem.kernel_type is RankOneKernel]
    plans += [Framing("separable", hop) for hop in hops if problem.kernel_type is SeparableKernel]
    plans += [Framing("fourier", *sizes) for sizes in grouped] + [Framing("gauss", *sizes) for sizes in grouped]
    return min(plans, key=functools.partial(estimate_cost, problem))


def estimate_cost(problem: ConvProblem, plan: Framing) -> float:
    """Estimate the cost of the forward and backward pass in multiplications: per frame, plus the kernel's matrix."""
    (taps, inputs, outputs), extra_passes = problem.kernel_shape, int(problem.needs_grad)
    frames, length = -(-problem.n_out // plan.hop) * problem.batch, plan.hop + taps - 1
    frame_cost: float = 4 * MEMORY_COST * plan.hop * outputs + (2 + extra_passes) * MEMORY_COST * length * inputs
    if plan.form == "direct":
        frame_cost += (2 + extra_passes) * _estimate_matvec_cost(plan.hop * outputs, length * inputs)
        return frames * frame_cost + 4 * MEMORY_COST * plan.hop * outputs * length * inputs
    if plan.form == "rank_one":
        frame_cost += (2 + extra_passes) * length * _estimate_matvec_cost(outputs, inputs)
        frame_cost += 3 * outputs * _estimate_matvec_cost(plan.hop, length)
        return frames * frame_cost + 4 * MEMORY_COST * plan.hop * outputs * length
    if plan.form == "separable":
        frame_cost += (2 + extra_passes) * inputs * _estimate_matvec_cost(plan.hop, length)
        frame_cost += 3 * plan.hop * _estimate_matvec_cost(outputs, inputs)
        return frames * frame_cost + 4 * MEMORY_COST * plan.hop * inputs * length
    taps, hop, length = plan.compute_grouped_sizes(taps)
    rows, parts = (3 * length // 2, 1) if plan.form == "gauss" else (length, 2)
    inputs, outputs = inputs * plan.phases, outputs * plan.phases
    frame_cost += (1 + extra_passes) * inputs * _estimate_matvec_cost(rows, length)
    frame_cost += 2 * outputs * _estimate_matvec_cost(hop, rows)
    frame_cost += (2 + extra_passes) * rows // parts * _estimate_matvec_cost(parts * outputs, parts * inputs)
    return frames * frame_cost + rows * parts * inputs * outputs * (2 * taps + 2 * parts * MEMORY_COST)


def _estimate_matvec_cost(rows: int, columns: int) -> float:
    """Estimate the cost of a matrix-vector product, including reading the input and writing the output."""
    return rows * columns + MEMORY_COST / 2 * (rows + columns)
