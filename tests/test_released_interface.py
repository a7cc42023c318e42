"""Backward compatibility of the public interface. Each `stored/interface-*.json` describes one release.

Never regenerate these files; `pinning.py` adds one for each new release.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import eegjax
from eegjax import cli
from tests.pinning import POSITIONAL, get_option_names, iterate_keys

FILES = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))
RELEASES = {file.stem.removeprefix("interface-"): json.loads(file.read_text(encoding="utf-8")) for file in FILES}
UNDOCUMENTED = (
    *("eegjax.calibrating:", "eegjax.workflow:", "eegjax.decoding.auto.single:"),
    *("eegjax.models:Decoder", "eegjax.saved:load"),
)
"""Prefixes of pinned names that neither the manual nor the API reference showed. See CHANGELOG.md."""
PUBLIC_NAMES = [(key, name) for key in RELEASES for name in RELEASES[key]["names"] if not name.startswith(UNDOCUMENTED)]


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


@pytest.mark.parametrize(("release", "name"), PUBLIC_NAMES)
def test_public_signature_accepts_released_arguments(release, name):
    target, pinned = pkgutil.resolve_name(name), RELEASES[release]["names"][name]
    if pinned is None:
        return
    parameters = inspect.signature(target).parameters
    assert [p.name for p in parameters.values() if p.kind in POSITIONAL][: len(pinned["positional"])] == pinned[
        "positional"
    ]
    assert set(pinned["keywords"]) <= set(parameters)
    named = [p for p in parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    assert {p.name for p in named if p.default is p.empty} <= set(pinned["required"])
    assert {option: repr(parameters[option].default) for option in pinned["defaults"]} == pinned["defaults"]


def test_packages_export_released_names(released):
    for package, names in released["exports"].items():
        documented = {name for name in names if not f"{package}:{name}".startswith(UNDOCUMENTED)}
        assert documented <= set(importlib.import_module(package).__all__), package


def test_subpackages_are_accessible_without_import(released):
    script = "import eegjax\n" + "\n".join(released["attributes"])
    subprocess.run([sys.executable, "-c", script], check=True)


def test_components_retain_names_and_options(released):
    for table, entries in released["components"].items():
        for name, pinned in entries.items():
            assert set(pinned) <= set(get_option_names(pkgutil.resolve_name(table)[name])), name


def test_cli_retains_flags_and_modes(released):
    assert set(released["flags"]) <= set(cli.define_flags())
    assert set(released["modes"]) <= set(cli.MODES)


def test_configs_retain_config_and_arm_keys(released):
    from eegjax.study.arms import Arm

    assert set(released["config_keys"]) <= set(iterate_keys(eegjax.default_config()))
    assert set(released["arm_keys"]) <= {field.name for field in dataclasses.fields(Arm)}
    for name in released["configs"]:
        assert set(released["config_keys"]) <= set(iterate_keys(eegjax.load_config(name)))
