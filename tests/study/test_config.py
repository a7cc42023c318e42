import pytest

import eegjax
from eegjax import InputError
from eegjax.study.arms import parse_arms
from eegjax.study.config import BASE_CONFIG_ATTRIBUTE, list_shipped_configs, resolve_config
from eegjax.study.overrides import apply_flags


def resolve_with_flags(name, **flags):
    values = resolve_config(eegjax.load_config(name))
    apply_flags(values, {path.replace("__", "."): text for path, text in flags.items()})
    return resolve_config(values)


@pytest.mark.parametrize("name", list_shipped_configs())
def test_shipped_config_has_baseline_and_compared_arm(name):
    arms = parse_arms(resolve_config(eegjax.load_config(name)))
    assert "none" in [arm.name for arm in arms]
    assert any(arm.baseline for arm in arms)
    assert len({arm.train["steps"] for arm in arms}) == 1


def test_misspelt_config_key_reports_line_number(tmp_path):
    file = tmp_path / "c.py"
    file.write_text("import eegjax\ndef get_config():\n    c = eegjax.default_config()\n    c.train.stpes = 1\n")
    with pytest.raises(InputError, match=r"line 4.*stpes.*steps"):
        eegjax.load_config(file)


def test_flags_set_nested_model_arm_and_augmentation_options():
    values = resolve_with_flags(
        "custom",
        data__path="1e3",
        data__tmax="4",
        model__dropout="0.1",
        arms__perturbation__augment__amplitude_perturbation__sigma="0.2",
        train_sizes="10,20",
        reference__frequencies="13,17",
        refit="true",
    )
    assert (values["data"]["path"], values["data"]["tmax"]) == ("1e3", 4.0)
    assert values["model"] == {"name": "eegnet", "dropout": 0.1}
    assert values["arms"][1]["augment"] == [{"name": "amplitude_perturbation", "sigma": 0.2}]
    assert (values["train_sizes"], values["reference"]["frequencies"], values["refit"]) == ([10, 20], [13, 17], True)


def test_arms_flag_adds_baselines_and_accepts_augmentation_names():
    arms = parse_arms(resolve_with_flags("csp_mu_sigma_gan", arms="cnn+gan,mixup"))
    assert [(arm.name, arm.baseline) for arm in arms] == [
        ("none", None),
        ("cnn", "none"),
        ("cnn+gan", "cnn"),
        ("mixup", "none"),
    ]
    assert arms[-1].augment == ["mixup"]


def test_path_flag_replaces_dataset_options():
    data = resolve_with_flags("amplitude_perturbation", data__tmax="2", data__path="mine.npz")["data"]
    assert (data["dataset"], data["tmin"], data["tmax"], data["fmax"]) == (None, None, 2.0, 38.0)
    data = resolve_with_flags("amplitude_perturbation", data__path="directory", data__dataset="bci_iv_2a")["data"]
    assert (data["dataset"], data["tmin"]) == ("bci_iv_2a", -0.5)


def test_each_train_size_has_separate_baseline():
    arms = parse_arms(resolve_config({"arms": ["mixup"], "train_sizes": [0.5]}))
    assert [(arm.name, arm.baseline, arm.family) for arm in arms] == [
        ("none_50pct", None, "none"),
        ("mixup_50pct", "none_50pct", "mixup"),
        ("none", None, "none"),
        ("mixup", "none", "mixup"),
    ]


@pytest.mark.parametrize(
    ("arm", "message"),
    [
        ({"name": "a", "augmnet": []}, "Did you mean 'augment'"),
        ({"name": "a", "baseline": "b"}, "baseline of the arm 'a'"),
        ({"name": "a", "train": {"steps": 5}}, "must not set train.steps"),
        ({"name": "none", "augment": "mixup"}, "must not set augment or synthetic"),
        ({"name": "NONE"}, "must be unique, ignoring case"),
        ({"name": "a", "synthetic": {"generator": "vae", "use": "blend"}}, "blend"),
        (
            {"name": "a", "model": "auto", "augment": "mixup"},
            "must not set augment, synthetic or search with model='auto'",
        ),
    ],
)
def test_invalid_arm_raises_input_error(arm, message):
    with pytest.raises(InputError, match=message):
        parse_arms(resolve_config({"arms": [arm]}))


def test_load_config_records_shipped_base_config(tmp_path):
    derived, standalone = tmp_path / "derived.py", tmp_path / "standalone.py"
    derived.write_text("import eegjax\ndef get_config():\n    return eegjax.load_config('worth')\n")
    standalone.write_text(list_shipped_configs()["custom"].read_text())
    sources = ["custom", list_shipped_configs()["custom"], "csp_power", derived, standalone]
    names = [getattr(eegjax.load_config(source), BASE_CONFIG_ATTRIBUTE, None) for source in sources]
    assert names == ["custom", "custom", "papers/csp_power", "worth", None]
