"""Learn a plant from its logs as a Gaussian-process state-space model, and control it.

>>> model = gpssm.fit("log.csv", inputs=["valve"], outputs=["level"])
>>> forecast = model.predict("test.csv")
>>> plant = model.linearize().to_control()
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpssm._errors import Error, GpssmWarning, InputError
from gpssm._native import __version__

if TYPE_CHECKING:
    from gpssm._controller import Controller, Run
    from gpssm._linear import LinearModel
    from gpssm._logs import columns
    from gpssm._model import Model, fit, load
    from gpssm._report import Report, Validation

__all__ = [
    "Controller",
    "Error",
    "GpssmWarning",
    "InputError",
    "LinearModel",
    "Model",
    "Report",
    "Run",
    "Validation",
    "__version__",
    "columns",
    "fit",
    "load",
]

if not TYPE_CHECKING:
    # The rest is imported on first use. The command then starts without NumPy and its threads.

    def __getattr__(name: str) -> Any:
        for home in ("_logs", "_model", "_controller") if name in __all__ else ():
            if hasattr(module := import_module(f"gpssm.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module 'gpssm' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
