"""Whatever goes wrong with a path or a disk, the user's files and session survive."""

import os
import subprocess
import sys

import pandas as pd
import pytest
import zoo

import bayes_ic as bic
from bayes_ic.cli import main

ON_A_FULL_DISK = """
import errno, os, resource, signal, sys
import bayes_ic as bic

results = [bic.load(path) for path in sys.argv[2:]]
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for result in results:
    result.save(sys.argv[1] + ".whole")
    size = os.path.getsize(sys.argv[1] + ".whole")
    os.remove(sys.argv[1] + ".whole")
    for limit in (0, size // 2, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            result.save(sys.argv[1])
        except OSError as error:
            print(error.errno == errno.EFBIG, error.filename)
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
"""
COMMANDS = {"fit": [], "sensitivity": ["--tau", "0", "--follow-up", "60"]}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_full_disk_is_an_error_that_leaves_the_old_file_whole(tmp_path, request):
    saved = request.path.parents[1] / "fixtures" / "format3"
    (target := tmp_path / "fit.nc").write_bytes(b"the old file")
    arguments = [target, saved / "spline-sampled.nc", saved / "grid" / "cosmesis.nc"]
    run = subprocess.run([sys.executable, "-c", ON_A_FULL_DISK, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.splitlines() == [f"True {target}"] * 6
    assert list(tmp_path.iterdir()) == [target] and target.read_bytes() == b"the old file"


def test_a_read_only_file_and_a_folder_are_not_replaced(tmp_path):
    fit = zoo.fitted("spline")
    (path := tmp_path / "fit.nc").write_text("final")
    path.chmod(0o444)
    (link := tmp_path / "link.nc").symlink_to(path)
    for write in (fit.save, bic.results_table(fit).to_latex):
        for target in (path, link):
            with pytest.raises(PermissionError, match=f"{target.name} is read-only"):
                write(target)
        with pytest.raises(OSError, match="is a folder"):
            write(tmp_path)
    assert path.read_text() == "final"


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch, cosmesis):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    monkeypatch.chdir(tmp_path)
    cosmesis.to_csv(home / "data.csv", index=False)
    cosmesis.to_csv(tmp_path / "~no such user.csv", index=False)
    assert bic.read_table("~/data.csv").equals(bic.read_table("~no such user.csv"))
    fit = zoo.fitted("spline")
    fit.save("~/a.nc")
    assert bic.load("~/a.nc").coef.equals(fit.coef)
    bic.results_table(fit).to_markdown("~/a.md")
    bic.results_table(fit).to_latex("~/a.tex")
    estimators = {"one": lambda data: pd.DataFrame({"estimate": [data], "se": [1.0]}, ["x"])}
    bic.study(lambda rng: rng.normal(), estimators, {"x": 0}, 2, checkpoint="~/a.jsonl", progressbar=False)
    assert len((home / "a.jsonl").read_text().splitlines()) == 3
    assert main(["fit", "~/data.csv", zoo.COSMESIS, "--out=~/b.nc", "--table=~/b.html", "--plot=~/b"]) == 0
    assert sorted(os.listdir(home)) == ["a.jsonl", "a.md", "a.nc", "a.tex", "b.html", "b.nc", "b.png", "data.csv"]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("flag", ["--out", "--plot", "--table"])
def test_no_output_replaces_the_data(command, flag, tmp_path, monkeypatch, capsys, cosmesis):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    cosmesis.to_csv(data := tmp_path / "mine.md", index=False)
    before = data.read_bytes()
    os.symlink(data, "soft.md")
    os.link(data, "hard.md")
    os.symlink(tmp_path, "here")
    os.mkdir("below")
    for spelling in ("mine.md", str(data), "~/mine.md", "below/../mine.md", "soft.md", "hard.md", "here/mine.md"):
        for source, output in (("mine.md", spelling), (spelling, "mine.md")):
            assert main([command, source, zoo.COSMESIS, *COMMANDS[command], flag, output]) == 2
            assert "would replace the data file" in capsys.readouterr().err
    assert data.read_bytes() == before


def test_no_output_replaces_another(tmp_path, capsys):
    outputs = ["--out", f"{tmp_path}/a.png", "--plot", f"{tmp_path}/a"]
    assert main(["fit", f"{tmp_path}/data.csv", zoo.COSMESIS, *outputs]) == 2
    assert "would replace the output of --out" in capsys.readouterr().err
