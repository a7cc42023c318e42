"""Every export's docstring documents its signature, and every doctest example runs."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import pkgutil
import pydoc
import re

import pytest

import eegjax
from eegjax import augment
from eegjax.evaluation import metrics, statistics

EXAMPLE_REQUIRED = [
    *(entry.function for entry in augment.AUGMENTATIONS.values()),
    *(augment.build, eegjax.EEGClassifier, eegjax.EEGPopulation, eegjax.EEGSynthesizer),
    *(eegjax.read, eegjax.simulate, eegjax.load, eegjax.run_study, eegjax.explain, eegjax.judge),
    *(metrics.scores, statistics.across_subjects, statistics.across_trials, statistics.holm),
]

MODULES = [eegjax, *(importlib.import_module(m.name) for m in pkgutil.walk_packages(eegjax.__path__, "eegjax."))]


def is_project_module(module_name):
    return module_name.startswith("eegjax")


def iterate_public_members(kind):
    for owner in kind.__mro__:
        for name, member in vars(owner).items() if is_project_module(owner.__module__) else ():
            is_public = name == "__call__" or not (name.startswith("_") or name == "setup")
            is_code = inspect.isfunction(member) or isinstance(
                member, classmethod | staticmethod | property | functools.cached_property
            )
            if is_public and is_code and name not in get_field_names(kind):
                yield f"{owner.__module__}.{owner.__name__}.{name}", getattr(owner, name)


def get_field_names(kind):
    """Return the field names of the class `kind`, without the two that Flax adds to a module."""
    if not dataclasses.is_dataclass(kind):
        return list(getattr(kind, "_fields", ()))
    flax_fields = ("parent", "name") if hasattr(kind, "init_with_output") else ()
    return [field.name for field in dataclasses.fields(kind) if field.name not in flax_fields and field.name[0] != "_"]


def iterate_exports():
    for module in MODULES:
        for export in (getattr(module, name) for name in getattr(module, "__all__", ())):
            if (inspect.isfunction(export) or inspect.isclass(export)) and is_project_module(export.__module__):
                yield f"{export.__module__}.{export.__name__}", export
                yield from iterate_public_members(export) if inspect.isclass(export) else ()


def parse_sections(text):
    return dict(re.findall(r"^([A-Z]\w+):\n((?:(?: {4}.*)?\n)+)", text + "\n", re.MULTILINE))


def parse_entries(section):
    return re.findall(r"^ {4}\*{0,2}(\w+)(?: \(.+?\))?: \S", section, re.MULTILINE)


def get_parameter_names(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def find_defects(export):
    """Yield a message for each defect in the docstring of `export`."""
    text = inspect.cleandoc(export.__doc__ or "") if inspect.isclass(export) else inspect.getdoc(export) or ""
    parts = parse_sections(text)
    if not text.partition("\n\n")[0].endswith((".", "?")):
        yield "It must open with a sentence that gives the purpose."
    for title in parts.keys() & {"Args", "Attributes", "Raises"}:
        if len(parse_entries(parts[title])) != len(re.findall(r"^ {4}\S", parts[title], re.MULTILINE)):
            yield f"Each entry of {title} must be 'name: text', with its further lines indented."
    if len(re.findall(r"^ {4}\S", parts.get("Returns", ""), re.MULTILINE)) > 1:
        yield "Further lines of Returns must be indented, or mkdocstrings takes each for another value."
    documented = parse_entries(parts.get("Args", ""))
    if inspect.isclass(export):
        has_init = inspect.isfunction(export.__init__) and not getattr(export, "_is_protocol", False)
        is_record = dataclasses.is_dataclass(export) or hasattr(export, "_fields")
        expected = get_field_names(export) if is_record else get_parameter_names(export) if has_init else []
        documented = documented or (parse_entries(parts.get("Attributes", "")) if is_record else [])
    elif callable(export):
        expected = get_parameter_names(export)
        returns = str(inspect.signature(export).return_annotation) not in ("None", "typing.NoReturn")
        if returns != bool(parts.keys() & {"Returns", "Yields"}):
            yield "It must have Returns if, and only if, it returns something."
    else:
        expected = []
    if sorted(documented) != sorted(expected):
        yield f"It documents {documented}, and takes {expected}."


EXPORTS = dict(iterate_exports())
EXAMPLES = [
    test
    for module in MODULES
    for test in doctest.DocTestFinder().find(module, globs={})
    if test.examples and is_project_module(module.__name__)
]


@pytest.mark.parametrize("name", EXPORTS)
def test_export_documents_signature(name):
    assert not list(find_defects(EXPORTS[name]))


def test_outdated_docstring_is_detected():
    def scale_value(x, factor) -> float:
        """Multiply.

        Args:
            x: A number.
            gain: The earlier name of the factor,
            with a line that is not indented.
        """

    assert len(list(find_defects(scale_value))) == 3


@pytest.mark.parametrize("export", EXAMPLE_REQUIRED, ids=lambda export: export.__name__)
def test_main_export_has_example(export):
    assert ">>>" in parse_sections(inspect.getdoc(export)).get("Examples", "")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_help_shows_signature_of_decorated_augmentation():
    page = pydoc.render_doc(augment.time_shift, renderer=pydoc.plaintext)
    assert get_parameter_names(augment.time_shift) == ["key", "x", "sfreq", "max_shift"]
    assert "time_shift(" in page and "= 0.1" in page and "max_shift: The longest shift" in page
