"""What a `Controller.step` costs from Python, beyond its cost from Rust.

Python repeats the steps that Rust took on the heater, so each row's work is the same on both sides.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import numpy as np

import gpssm

ROOT = Path(__file__).parents[2]


def medians(program: str, pause: int) -> tuple[float, float]:
    """The microseconds of a step in Rust, and what Python adds to it."""
    rows = json.loads(subprocess.check_output([program, "steps", str(pause)]))
    controller, times = gpssm.Controller(ROOT / "configs/heater.toml", control={"execute": 10}), []
    for row in rows:
        # The reference and the disturbance each come with a preview of 100 rows.
        y, r, d = (np.array(row[key]) for key in "yrd")
        if pause:
            time.sleep(pause / 1e3)
        began = time.perf_counter()
        control = controller.step(y, r, d)
        times.append(time.perf_counter() - began)
        if control.tolist() != row["u"]:
            raise SystemExit("Python's controls are not Rust's")
    rust = np.array([row["us"] for row in rows])
    return float(np.median(rust)), float(np.median(1e6 * np.array(times) - rust))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--program", default=ROOT / "target/release/gpssm-benchmarks")
    args = parser.parse_args()
    for pause, name in [(0, "Back to back"), (1, "After a sleep of 1 ms")]:
        rust, added = np.median([medians(args.program, pause) for _ in range(args.rounds)], axis=0)
        print(f"{name}: Rust takes {rust:.1f} µs, and Python {added:.1f} µs more")


if __name__ == "__main__":
    main()
