from benchmarks.gpu.__main__ import main


def test_gpu_benchmark_writes_every_table_on_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert main(["--tiny", f"--output={tmp_path}"]) == 0
    tables = {path.stem: path.read_text(encoding="utf-8").splitlines()[2:] for path in tmp_path.glob("*.md")}
    assert {name: len(tables[name]) for name in ("study", "steps", "stacks")} == {"study": 1, "steps": 2, "stacks": 2}
    assert {"kill and resume", "stack of runs"} < {row.split("|")[1].strip() for row in tables["correctness"]}
    assert all("| passed |" in row for row in tables["correctness"])
