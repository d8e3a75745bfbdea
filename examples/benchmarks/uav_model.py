"""The GP of the UAV's model file, which is the first argument, for the planner's baselines."""

import json
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

STATES, HORIZON, DT, JITTER = 4, 100, 0.1, 1e-5
PARAMETERS = json.loads(Path(sys.argv[1]).read_text())["content"]["model"]["parameters"]


def matrix(name: str) -> NDArray[np.float64]:
    values, rows, columns = PARAMETERS[name]
    return np.array(values).reshape(columns, rows).T


def factor(name: str) -> NDArray[np.float64]:
    return np.asarray(np.tril(matrix(name), -1) + np.diag(np.exp(np.diag(matrix(name)))))


SCALES = np.exp(-matrix("log_lengthscale")[0])
INDUCING = matrix("inducing") * SCALES
EYE = np.eye(len(INDUCING))
GRAM = np.exp(-0.5 * ((INDUCING[:, None] - INDUCING) ** 2).sum(2)) + JITTER * EYE
WHITEN = np.linalg.inv(np.linalg.cholesky(GRAM))
WEIGHTS = WHITEN.T @ matrix("q_mean") @ factor("output_factor").T
EXPLAINED = WHITEN.T @ (EYE - factor("q_factor") @ factor("q_factor").T) @ WHITEN
SIGNAL = np.pad(factor("output_factor") @ factor("output_factor").T, (0, 2))
