"""The registry of networks, with their construction, input validation and max-norm constraints."""

from typing import Any

import jax.numpy as jnp
from flax import traverse_util

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import Positive, Size, get_field_types, validate_fields, validate_value
from eegjax.core.specs import Spec, parse_spec
from eegjax.core.user_code import is_user_code
from eegjax.models.atcnet import ATCNet
from eegjax.models.base import DEFAULT_COMPUTE, Classifier, Compute
from eegjax.models.conformer import Conformer
from eegjax.models.deep4 import Deep4Net
from eegjax.models.dense import MLP
from eegjax.models.dynamic_filter import DynamicFilter, Summary
from eegjax.models.eegnet import EEGNet
from eegjax.models.filterbank import FilterBankNet
from eegjax.models.image import CSP_CNN, WAVELET_CNN, ImageCNN
from eegjax.models.recurrent import Recurrent
from eegjax.models.scu import SCU
from eegjax.models.shallow import AmplitudeConvNet, ShallowConvNet
from eegjax.models.simple_conv import SimpleConv
from eegjax.models.tcformer import TCFormer
from eegjax.models.user import build_user_decoder

MAX_PARAMETERS = 200_000_000
"""With gradients and Adam's moments, this many parameters need 3 GB."""

MODELS: dict[str, tuple[type[Classifier], dict[str, Any]]] = {
    "shallow_convnet": (ShallowConvNet, {}),
    "eegnet": (EEGNet, {}),
    "atcnet": (ATCNet, {}),
    "deep4net": (Deep4Net, {}),
    "conformer": (Conformer, {}),
    "tcformer": (TCFormer, {}),
    "simple_conv": (SimpleConv, {}),
    "amplitude_convnet": (AmplitudeConvNet, {}),
    "fcnet": (MLP, {}),
    "window_cnn": (ImageCNN, {}),
    "rnn": (Recurrent, {"cell": "rnn"}),
    "lstm": (Recurrent, {}),
    "csp_mlp": (MLP, {"hidden": (200, 100, 50), "batch_norm": False, "dropout": 0.0}),
    "csp_cnn": (ImageCNN, CSP_CNN),
    "stacked_rnn": (Recurrent, {"cell": "rnn", "units": (28, 12), "hidden": (16, 10), "dropout": 0.0}),
    "stacked_lstm": (Recurrent, {"units": (24, 20), "hidden": (16, 6), "dropout": 0.0}),
    "shallow_dense": (ShallowConvNet, {"hidden": (100,), "conv_max_norm": None, "head_max_norm": None}),
    "wavelet_cnn": (ImageCNN, WAVELET_CNN),
    "scu": (SCU, {}),
    "filterbank_net": (FilterBankNet, {}),
}
"""Maps each name to its module class and the options that override the class's defaults."""


def build(spec: Spec, *, n_classes: int, sfreq: float, compute: Compute = DEFAULT_COMPUTE) -> Classifier:
    """Build the network that `spec` names. Equal arguments give equal modules, which share one compilation.

    Args:
        spec: A name in `MODELS`, `file.py:Class` or `package.module:Class` for your own Flax module, or a dict of
            `name` and options. Any network takes `dynamic_filter`, "variance" or "covariance": a first layer that sets
            a spatial filter for each trial from that summary of it.
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz.
        compute: The implementation and precision of the products. The default suits a CPU; on a GPU or TPU, give
            `Compute(fast=False)`.

    Returns:
        A Flax module from trials `(batch, channels, times)` to logits `(batch, n_classes)`, without its weights.

    Raises:
        InputError: The name or an option is unknown, or a value is out of range.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import models
        >>> module = models.build({"name": "csp_mlp", "hidden": []}, n_classes=2, sfreq=100.0)
        >>> x = np.zeros((8, 3, 50), np.float32)
        >>> variables = jax.jit(module.init)(models.light_key(jax.random.key(0)), x)
        >>> module.apply(variables, x).shape
        (8, 2)
    """
    name, options = parse_spec("model", spec)
    n_classes, sfreq = validate_value("n_classes", Size, n_classes), validate_value("sfreq", Positive, sfreq)
    if (summary := options.pop("dynamic_filter", None)) is not None:
        summary = validate_value(f"The option 'dynamic_filter' of the model {name!r}", Summary, summary)
        network = build({"name": name, **options}, n_classes=n_classes, sfreq=sfreq, compute=compute)
        return DynamicFilter(n_classes, sfreq, compute, network, summary)
    if is_user_code(name):
        return build_user_decoder(name, options, n_classes, sfreq, compute)
    if not isinstance(name, str) or name not in MODELS:
        raise make_name_error("model", name, MODELS)
    module_class, preset = MODELS[name]
    types = {
        option: kind
        for option, kind in get_field_types(module_class).items()
        if option not in get_field_types(Classifier)
    }
    options = validate_fields("model", name, types, options)
    return module_class(n_classes=n_classes, sfreq=sfreq, compute=compute, **preset | options)


def check_input(module: Classifier, shape: tuple[int, int]) -> None:
    """Check that `module` supports trials of `shape`, without compiling anything.

    Args:
        module: A network from `build`.
        shape: A trial's `(channels, times)`.

    Raises:
        InputError: The shape is empty or does not suit the options, or the network would have no parameters or more
            than 200 million.
    """
    if min(shape) < 1:
        raise InputError(f"shape must have at least 1 channel and 1 sample; got {shape[0]} by {shape[1]}.")
    module.check_input(*shape)
    count = module.count_parameters(*shape)
    if not 1 <= count <= MAX_PARAMETERS:
        raise InputError(
            f"The model has {count:,} parameters on trials of {shape[0]} channels by {shape[1]} samples; it must have "
            f"from 1 to {MAX_PARAMETERS:,}." + " Crop or resample the trials, or choose smaller layers." * (count > 0)
        )


def constrain(module: Classifier, params: Any) -> Any:
    """Scale down each unit's weights that exceed the network's max-norm limits. Call it after every update.

    A unit's incoming weights w become `w * min(1, limit / |w|)`.

    Args:
        module: A network from `build`.
        params: The `"params"` of its variables.

    Returns:
        Parameters of the same structure and shapes.

    Examples:
        >>> import numpy as np
        >>> from eegjax import models
        >>> module = models.build("eegnet", n_classes=2, sfreq=128.0)
        >>> params = {"first": {"spatial": np.ones((4, 1))}, "head": {"kernel": np.ones((1, 2))}}
        >>> models.constrain(module, params)["head"]["kernel"].tolist()
        [[0.25, 0.25]]
    """
    limits = {path: limit for path, limit in module.max_norms().items() if limit is not None}
    if not limits:
        return params
    flat = traverse_util.flatten_dict(params, sep="/")
    for pattern, limit in limits.items():
        path, first_axis = pattern.removeprefix("*"), int(pattern.startswith("*"))
        incoming = tuple(range(first_axis, flat[path].ndim - 1))
        norms = jnp.linalg.vector_norm(flat[path], axis=incoming, keepdims=True)
        flat[path] = flat[path] * (limit / jnp.maximum(norms, limit))
    return traverse_util.unflatten_dict(flat, sep="/")
