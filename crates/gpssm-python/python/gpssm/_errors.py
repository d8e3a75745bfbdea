"""What gpssm raises and warns of."""

from importlib import import_module
from typing import Any


class Error(Exception):
    """Any failure, such as a fit that diverged or a run that tripped."""

    __module__ = "gpssm"


class InputError(Error, ValueError):
    """A log, a setting or an argument is at fault. The message names the place and the cause."""

    __module__ = "gpssm"


class GpssmWarning(UserWarning):
    """A reason not to trust a result, or something that was mended in a log."""

    __module__ = "gpssm"


def optional(module: str, extra: str) -> Any:
    """A library that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: pip install 'gpssm[{extra}]'") from error
