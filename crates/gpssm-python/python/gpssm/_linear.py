"""A linear model at an operating point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpssm._errors import optional
from gpssm._logs import Array


@dataclass(frozen=True, eq=False)
class LinearModel:
    """δx′ = A δx + B δu and y − `y` = C δx + D δu, where δx = x − `x` and δu = u − `u`.

    It is in the log's units, and dead time is inside the matrices. With no inputs, B and D have one
    column of zeros, which python-control needs.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float
    """The time between rows, or 1 if none is known."""
    x: Array
    u: Array
    y: Array
    states: list[str]
    inputs: list[str]
    outputs: list[str]
    poles: Any
    """The eigenvalues of A as a complex array, the slowest first, without those of dead time."""
    time_constants: Array
    """Of the modes that die away, with one for each pair that oscillates."""
    gains: Array
    """Each output's steady-state gain from each input, or NaN where it integrates."""
    dead_times: Array
    """Each input's, beyond the one row that any input takes."""

    @classmethod
    def _from(cls, found: dict[str, Any]) -> "LinearModel":
        arrays = ("A", "B", "C", "D", "x", "u", "y", "time_constants", "gains", "dead_times")
        fields: dict[str, Any] = {key: np.array(found[key], dtype=np.float64) for key in arrays}
        fields |= {key: found[key] for key in ("dt", "states", "inputs", "outputs")}
        poles = np.array([complex(pole["real"], pole["imaginary"]) for pole in found["poles"]])
        return cls(poles=poles, **fields)

    def to_control(self) -> Any:
        """The same as python-control's `StateSpace`, with the signals' names."""
        signals = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs}
        # python-control keeps the dot for the signals of a subsystem.
        named = {
            kind: [name.replace(".", "_") for name in names]
            for kind, names in signals.items()
            if names
        }
        return optional("control", "control").ss(self.A, self.B, self.C, self.D, self.dt, **named)
