"""`--output` never overwrites an unrelated file."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import eegjax
from eegjax import cli


@pytest.fixture(scope="module")
def models(rhythms):
    arrays = rhythms(1, 1)
    x, y = arrays["x"], arrays["y"]
    decoder = eegjax.EEGClassifier("tangent_space", sfreq=64.0).fit(x, y)
    return {"decoder": decoder, "generator": eegjax.EEGSynthesizer("cross_spectrum", sfreq=64.0).fit(x, y)}


@pytest.fixture
def workdir(tmp_path, monkeypatch, rhythms, models):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day").mkdir()
    for seed, name in enumerate(["day/r.npz", "day/s.npz", "other.npz"], start=1):
        np.savez(name, **rhythms(1, 1, seed=seed))
    for name, model in models.items():
        model.save(name)
    return tmp_path


def read_all_files(directory):
    return {file: file.read_bytes() for file in directory.rglob("*") if file.is_file()}


PREDICT = ["--mode=predict", "--model=decoder", "--input=day"]
GENERATE = ["--mode=generate", "--model=generator", "--count=2"]


@pytest.mark.parametrize("command", [PREDICT, GENERATE], ids=["predict", "generate"])
@pytest.mark.parametrize(
    "output",
    [
        *("day/r.npz", "other.npz", "decoder/model.json", "decoder/arrays.npz", "generator/arrays.npz", "day"),
        *("labels.csv", "link.npz", "simulated.npz", "simulated-epo.fif", "other.npz/inside.npz", "loop.npz"),
    ],
)
def test_command_rejects_unrelated_existing_output(workdir, capsys, command, output):
    (workdir / "labels.csv").write_text("trial,label\n0,left\n")
    (workdir / "link.npz").symlink_to("other.npz")
    (workdir / "loop.npz").symlink_to("loop.npz")
    if output.startswith("simulated"):
        eegjax.data.write(output, eegjax.simulate("imagery", n_subjects=1, n_sessions=1, n_trials=10))
    before = read_all_files(workdir)
    assert cli.main([*command, f"--output={output}"]) == 2
    assert output in capsys.readouterr().err
    assert read_all_files(workdir) == before


@pytest.mark.parametrize(
    ("command", "output"),
    [(PREDICT, "p.csv"), (PREDICT, "day/predictions.csv"), (GENERATE, "g.npz"), (GENERATE, "g-epo.fif")],
)
def test_command_replaces_previous_output_through_symlink(workdir, command, output):
    assert cli.main([*command, f"--output={output}"]) == 0
    link, inode = workdir / f"link-{(workdir / output).name}", (workdir / output).stat().st_ino
    link.symlink_to(output)
    assert cli.main([*command, f"--output={link}"]) == 0
    assert link.is_symlink()
    assert (workdir / output).stat().st_ino != inode


def test_output_equal_to_input_is_rejected(workdir, capsys):
    assert cli.main([*PREDICT, "--output=p.csv"]) == 0
    assert cli.main([*PREDICT, "--output=p.csv", "--config.data.events_file=p.csv"]) == 2
    assert "the input itself" in capsys.readouterr().err


@pytest.mark.parametrize(("command", "start"), [(PREDICT, b"trial,label,p_left"), (GENERATE, b"PK")])
def test_output_can_be_named_pipe(workdir, command, start):
    os.mkfifo(pipe := workdir / "pipe.npz")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    assert cli.main([*command, f"--output={pipe}"]) == 0
    assert pipe.is_fifo()
    reader.join()
    assert received[0].startswith(start)


def test_stdout_output_appends_only_csv(workdir):
    (workdir / "log").write_text("earlier\n")
    (workdir / "stdout").symlink_to("/dev/stdout")
    program = [sys.executable, "-c", "import sys, eegjax.cli; sys.exit(eegjax.cli.main())"]
    environment = os.environ | {"PYTHONPATH": str(Path(eegjax.__file__).parents[1])}
    with (workdir / "log").open("a") as log:
        result = subprocess.run(
            [*program, *PREDICT, "--output=stdout"], stdout=log, stderr=subprocess.PIPE, env=environment, check=True
        )
    lines = (workdir / "log").read_text().strip().splitlines()
    assert (lines[0], lines[1][:11], len(lines)) == ("earlier", "trial,label", 34)
    assert b"Wrote 32 predictions" in result.stderr
