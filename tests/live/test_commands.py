import csv
import importlib.util
import os
import signal as signals
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import eegjax
from eegjax.cli import main
from eegjax.cli.arguments import parse_groups

READ_FLAGS = [f"--config.data.{option}" for option in ("tmin=0", "tmax=2", "fmin=2")]
# liblsl searches by multicast on every interface, so it runs only in a loopback-only network namespace.
NAMESPACE_COMMAND = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.fixture(scope="module")
def directory(tmp_path_factory, simulate_recording, make_raw):
    directory = tmp_path_factory.mktemp("live")
    make_raw(*simulate_recording(["left", "right"] * 5)).save(directory / "first_raw.fif", verbose="error")
    signal, cues, _ = simulate_recording(["left", "right", "right", "left"], seed=1)
    raw = make_raw(signal, cues, ["left", "right", "other", "right"]).reorder_channels(["Pz", "C4", "Cz", "C3"])
    raw.save(directory / "<b>test_raw.fif", verbose="error")
    np.savez(directory / "test.npz", signal=signal, cues=cues)
    return directory


@pytest.fixture(scope="module")
def model(directory):
    flags = [
        f"--input={directory / 'first_raw.fif'}",
        f"--output={directory / 'model'}",
        "--paradigm=imagery",
        *READ_FLAGS,
    ]
    assert main(["--mode=calibrate", "--live", "--config.model.augment=False", *flags]) == 0
    return directory / "model"


def test_replay_labels_match_predict_and_are_scored(model, directory, tmp_path, csv_rows, capsys):
    flags = [f"--model={model}", f"--input={directory / '<b>test_raw.fif'}"]
    assert main(["--mode=predict", *flags, f"--output={tmp_path / 'predictions.csv'}"]) == 0
    for _ in range(2):
        assert main(["--mode=replay", *flags, f"--workdir={tmp_path}", "--adapt"]) == 0
    rows = csv_rows(tmp_path / "decisions.csv")
    assert [row["label"] for row in rows] == [row["label"] for row in csv_rows(tmp_path / "predictions.csv")]
    assert [row["outcome"] for row in rows] == ["hit", "hit", "unscored", "wrong"]
    assert [int(row["sample"]) for row in rows] == [192, 384, 576, 768]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "2 of 3 trials right" in page and "own pause of 1 s" in page and "<b>test" not in page
    assert "Bits a minute: 1.6" in capsys.readouterr().out  # 0.082 bits in 3 s


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--mode=replay", "--stop=0.9"], "--mode=calibrate"),
        (["--mode=predict", "--adapt"], "--adapt is for"),
        (["--mode=replay", "--groups=AB/C"], "rows of equal length"),
        (["--mode=replay"], "would be lost"),
    ],
)
def test_invalid_flags_exit_without_overwriting_report(flags, message, model, directory, tmp_path, capsys):
    (tmp_path / "report.html").write_text("study report")
    assert main([*flags, f"--model={model}", f"--input={directory / '<b>test_raw.fif'}", f"--workdir={tmp_path}"]) == 2
    assert message in capsys.readouterr().err and (tmp_path / "report.html").read_text() == "study report"


def test_groups_parse_from_grid_or_code_list():
    assert (
        parse_groups("AB/CD")
        == parse_groups("1=AB,2=CD,3=AC,4=BD")
        == dict(zip("1234", map(list, ["AB", "CD", "AC", "BD"]), strict=True))
    )


@pytest.fixture(scope="module")
def run_isolated():
    try:
        has_namespaces = subprocess.run([*NAMESPACE_COMMAND, "true"], capture_output=True).returncode == 0
    except OSError:
        has_namespaces = False
    if not (has_namespaces and importlib.util.find_spec("pylsl")):
        reason = "needs pylsl, and unshare and ip to create a loopback-only network namespace"
        (pytest.fail if os.environ.get("EEGJAX_REQUIRE_ALL_TESTS") else pytest.skip)(reason)
    root = str(Path(eegjax.__file__).parents[1])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([root, os.environ.get("PYTHONPATH", "")])}
    return lambda *command: subprocess.Popen(
        [*NAMESPACE_COMMAND, sys.executable, *map(str, command)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment,
    )


def test_lsl_decisions_match_offline_and_survive_reconnection(
    run_isolated, model, directory, tmp_path, push_signal, csv_rows
):
    process = run_isolated(
        Path(__file__).with_name("amplifier.py"), directory / "test.npz", model, tmp_path / "live.csv"
    )
    log = process.communicate(timeout=180)[0]
    assert process.returncode == 0, log
    with np.load(directory / "test.npz") as arrays:
        expected = push_signal(eegjax.load(model), arrays["signal"], arrays["cues"])
    rows = csv_rows(tmp_path / "live.csv")
    assert [row["label"] for row in rows] == [d.label for d in expected] * 2
    assert [int(row["cue"]) for row in rows[:4]] == [d.cue for d in expected]
    np.testing.assert_allclose(
        [float(row["p_left"]) for row in rows[:4]], [d.probabilities[0] for d in expected], atol=1e-3
    )
    assert f"Received {' '.join(row['label'] for row in rows)}" in log
    assert "is lost" in log and "is back" in log and "Channels: C3 ok" in log and "lost samples" in log


def test_file_playback_keeps_decisions_after_termination(run_isolated, model, directory, tmp_path):
    output = tmp_path / "live.csv"
    arguments = ["--mode=live", f"--model={model}", f"--input={directory / '<b>test_raw.fif'}", f"--output={output}"]
    for count, signal_number in enumerate((signals.SIGKILL, signals.SIGINT), 1):
        with run_isolated("-c", "import sys, eegjax.cli; sys.exit(eegjax.cli.main())", *arguments) as process:
            assert any("3.00 s  left" in line for line in process.stdout)
            process.send_signal(signal_number)
            assert process.wait() == (0 if signal_number == signals.SIGINT else -signal_number)
        rows = list(csv.DictReader(output.read_text().splitlines()))
        assert [row["label"] for row in rows if row["sample"] == "192"] == ["left"] * count
