import os
import subprocess
import sys
import threading

import jax
import numpy as np
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from eegjax.core.object_digests import hash_object

NOTEBOOK_CELL = """
import dataclasses

@dataclasses.dataclass
class Scaler:
    channels: frozenset = frozenset({{"C3", "C4", "Cz", "Pz"}})

    def __call__(self, x):
        return {factor} * x

def make_step(scaler):
    return lambda x: scaler(x)

step = make_step(Scaler())
"""


def execute_cell(factor, filename="cell-1", first_line=0):
    namespace = {"__name__": "__main__"}
    exec(compile("\n" * first_line + NOTEBOOK_CELL.format(factor=factor), filename, "exec"), namespace)
    return namespace["step"]


def test_digest_depends_on_code_but_not_source_location():
    digest = hash_object(execute_cell(2))
    assert digest == hash_object(execute_cell(2, "cell-7", first_line=30))
    assert digest != hash_object(execute_cell(3))


def test_digest_is_equal_across_processes_and_hash_seeds():
    script = NOTEBOOK_CELL.format(factor=2) + "from eegjax.core.object_digests import *; print(hash_object(step))"
    for seed in ("1", "2"):
        output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        assert output.decode().strip() == hash_object(execute_cell(2))


def test_digest_depends_on_parameters_but_not_fitted_state():
    pipeline = make_pipeline(FunctionTransformer(lambda x: -x), Ridge())
    digest = hash_object(pipeline)
    assert hash_object(pipeline.fit(np.eye(3), np.arange(3))) == digest
    assert hash_object(pipeline.set_params(ridge__alpha=2.0)) != digest


def test_digest_supports_closures_with_cycles_locks_modules_and_jit():
    def make_function(size):
        lock, weights, module, negate = threading.Lock(), np.ones(size), np, jax.jit(lambda x: -x)

        def apply_weights(x):
            return apply_weights, lock, module, negate(weights * x)

        return apply_weights

    first, identical, different = map(make_function, (2, 2, 3))
    assert hash_object(first) == hash_object(identical) != hash_object(different)


def test_digest_depends_on_set_literal():
    assert hash_object(lambda x: x in {1, 2}) != hash_object(lambda x: x in {1, 3})
