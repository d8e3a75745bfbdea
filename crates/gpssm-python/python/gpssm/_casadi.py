"""From the library's list of operations to CasADi's functions."""

import operator
from typing import Any

from gpssm._errors import optional


def function(name: str, result: str, listing: dict[str, Any], sizes: tuple[int, int]) -> Any:
    """`result` = `name`(x, u), where the listing's inputs are x and then u."""
    casadi = optional("casadi", "casadi")
    x, u = casadi.SX.sym("x", sizes[0]), casadi.SX.sym("u", sizes[1])
    # The rest have the same names in CasADi.
    renamed = {
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
        "div": operator.truediv,
        "abs": casadi.fabs,
        "min": casadi.fmin,
        "max": casadi.fmax,
        "step": lambda value: value >= 0,
    }
    known: dict[str, list[Any]] = {"input": [*x.elements(), *u.elements()], "step": []}

    def value(operand: dict[str, Any]) -> Any:
        [(kind, place)] = operand.items()
        return place if kind == "number" else known[kind][place]

    for operation, operands in listing["steps"]:
        apply = renamed.get(operation) or getattr(casadi, operation)
        known["step"].append(apply(*map(value, operands)))
    results = casadi.SX(casadi.vertcat(*map(value, listing["results"])))
    return casadi.Function(name, [x, u], [results], ["x", "u"], [result])
