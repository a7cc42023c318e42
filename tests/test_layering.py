import ast
import graphlib
import importlib.util
import subprocess
import sys
from collections import Counter
from pathlib import Path

import eegjax

PACKAGE = Path(eegjax.__file__).parent
LAYERS = [
    *("version", "core", "data", "frontend", "signal", "augment", "models", "training", "generative", "classical"),
    *("evaluation", "decoding", "saved", "live", "study", "report", "estimators", "api", "cli"),
]


def get_module_name(file):
    return ".".join(("eegjax", *file.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(".__init__")


def get_layer(name):
    return max((layer for layer in LAYERS if f"{name}.".startswith(f"eegjax.{layer}.")), key=len)


FILES = {
    file: get_layer(get_module_name(file))
    for file in PACKAGE.rglob("*.py")
    if file != PACKAGE / "__init__.py" and "configs" not in file.relative_to(PACKAGE).parts
}


def list_imports(file):
    """Yield the absolute dotted names that `file` imports, including those in its `lazy_loader` stub."""
    package = get_module_name(file.with_name("__init__.py"))
    for source in filter(Path.exists, (file, file.with_suffix(".pyi"))):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_follow_layer_order():
    upward = [
        (file.name, name)
        for file, layer in FILES.items()
        for name in list_imports(file)
        if name.startswith("eegjax.") and LAYERS.index(get_layer(name)) > LAYERS.index(layer)
    ]
    assert upward == []


def test_stub_imports_are_resolved():
    names = set(list_imports(PACKAGE / "decoding/__init__.py"))
    assert {"eegjax.decoding.auto", "eegjax.decoding.network.Network"} <= names


def find_cycle(imported):
    """Return the modules of one import cycle, or None. `imported` maps each module to the names that it imports."""
    graph = {
        module: {name if name in imported else name.rpartition(".")[0] for name in names} & imported.keys()
        for module, names in imported.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return None


def test_imports_have_no_cycle():
    assert find_cycle({"package.a": ["package.b.name"], "package.b": ["package.a"], "package": []}) == {
        "package.a",
        "package.b",
    }
    assert find_cycle({get_module_name(file): list(list_imports(file)) for file in FILES}) is None


def test_only_cli_imports_root_package():
    assert {FILES[file] for file in FILES if "eegjax" in list_imports(file)} <= {"cli"}


def test_class_names_are_unique():
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in FILES]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_subpackages_are_attributes_of_root():
    parts = ["study.results", "models.EEGNet", "evaluation.metrics", "generative.critic_loss", "training.class_weights"]
    subprocess.run([sys.executable, "-c", "import eegjax; " + "; ".join(f"eegjax.{p}" for p in parts)], check=True)
    assert all(
        getattr(eegjax.models, model_class.__name__) is model_class for model_class, _ in eegjax.models.MODELS.values()
    )


def test_config_dict_and_pmap_are_confined():
    assert {FILES[file] for file in FILES for name in list_imports(file) if name.startswith("ml_collections")} == {
        "study"
    }
    assert [file.name for file in FILES if "jax.pmap" in file.read_text(encoding="utf-8")] == ["devices.py"]


def test_help_imports_no_heavy_dependency():
    script = "import sys, eegjax.cli; eegjax.cli.main(['--help']); print(*sys.modules, file=sys.stderr)"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "--mode=predict" in result.stdout
    assert not set(result.stderr.split()) & {"jax", "numpy", "mne", "sklearn", "matplotlib"}


def test_classical_decoders_import_no_jax():
    script = "import sys, eegjax.classical, eegjax.saved.loading; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_all_exports_resolve():
    assert [getattr(eegjax, name).__name__ for name in eegjax.__all__] == eegjax.__all__
