import csv
import subprocess
import sys
from pathlib import Path


def regenerate(folder, *options):
    command = [sys.executable, "-m", "benchmarks.paper", "-o", folder, "--scale", "0.002", *options]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, capture_output=True)
    with open(folder / "points.csv", encoding="utf-8") as file:
        return set(map(tuple, csv.reader(file)))


def test_one_seeded_command_makes_every_figure_of_its_readme(tmp_path):
    everything = regenerate(tmp_path / "all")
    shown = {
        path.name for path in (Path(__file__).parents[2] / "benchmarks/paper/figures").glob("paper-*.png")
    }
    assert {path.name for path in (tmp_path / "all").glob("*.png")} == shown
    assert "| K = 12, V = 2 | K = 12, V = 2 |" in (tmp_path / "all" / "values.md").read_text("utf-8")
    assert regenerate(tmp_path / "one", "--only", "likelihood_ratio") < everything
