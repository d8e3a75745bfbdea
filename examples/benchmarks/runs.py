"""Runs a config through the command line, in a folder of its own."""

import csv
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Score = dict[str, float]


@dataclass
class Outcome:
    summary: dict[str, Any]
    """Its `error` says why a run stopped early."""
    log: list[dict[str, str]]
    score: Score
    """What the plant wrote to `score.json`, if anything."""
    seconds: float
    """The CPU time of gpssm and its plant."""
    messages: list[str]
    """The lines on standard error."""


@dataclass
class Bench:
    program: str
    seeds: int
    flags: Sequence[str]
    may_stop: bool = False
    """Whether a run that ends on an error is an outcome like any other."""

    def run(self, config: str, seed: int, files: Path | None = None) -> Outcome:
        """Runs a config's text in an empty folder, or in a copy of `files`."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for file in files.glob("*.py") if files else []:
                shutil.copy(file, folder)
            (folder / "run.toml").write_text(config)
            command = [self.program, "run", "run.toml", "--seed", str(seed), "--out", "."]
            with (folder / "messages").open("w") as messages:
                started = subprocess.Popen([*command, *self.flags], cwd=folder, stderr=messages)
                _, status, usage = os.wait4(started.pid, 0)
            summary, score = folder / "summary.json", folder / "score.json"
            if status and not (self.may_stop and summary.exists()):
                raise SystemExit((folder / "messages").read_text())
            return Outcome(
                json.loads(summary.read_text()),
                list(csv.DictReader((folder / "log.csv").read_text().splitlines())),
                json.loads(score.read_text()) if score.exists() else {},
                usage.ru_utime + usage.ru_stime,
                (folder / "messages").read_text().splitlines(),
            )

    def runs(self, config: str, files: Path | None = None) -> list[Outcome]:
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda s: self.run(config, s, files), range(self.seeds)))
