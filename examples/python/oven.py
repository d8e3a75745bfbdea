"""From a DataFrame to a controller. It needs pandas and Matplotlib."""

import numpy as np
import pandas as pd

import gpssm


class Oven:
    """Stands in for your rig: two lags and a dead time, and a loss that grows with the heat."""

    def __init__(self) -> None:
        self.element, self.air, self.waiting = 100.0, 100.0, [50.0] * 3
        self.noise = np.random.default_rng(0)

    def read(self) -> float:
        return self.air + self.noise.normal(0, 0.1)

    def heat(self, power: float) -> None:
        self.waiting.append(power)
        self.air += (self.element - self.air) / 12 - 1e-4 * (self.air - 20) ** 2
        self.element += (20 + 2 * self.waiting.pop(0) - self.element) / 5


# Record a step test. Each row's input acts after its output is read.
oven, rows = Oven(), []
for power in np.repeat(np.random.default_rng(1).uniform(10, 95, 36), 25):
    rows.append({"power": power, "temperature": oven.read()})
    oven.heat(power)
log = pd.DataFrame(rows, index=pd.date_range("2026-03-04 09:00", periods=len(rows), freq="2s"))

# Fit a model, and check it on rows that it has not seen. In a notebook, `model` shows its report.
model = gpssm.fit(log[:700], inputs=["power"], outputs=["temperature"])
print(model.validate(log[700:]))
model.plot("forecast", "step", "steady").savefig("oven.png")
linear = model.linearize(at={"power": 60})
print(f"Gain {linear.gains[0, 0]:.2f}, slowest time constant {linear.time_constants[0]:.0f} s")

# Close the loop. The fallback drives until the model has shown that it forecasts well.
config = {
    "data": {"references": ["goal"]},
    "cost": {"state": "(temperature - goal)^2", "move_weight": 0.05},
    "control": {"min": 0, "max": 100, "fallback": {"power": "50 + 0.5*(goal - temperature)"}},
}
controller, errors = gpssm.Controller(config, model), []
for _ in range(300):
    temperature = oven.read()
    oven.heat(controller.step(temperature, r=150)[0])
    errors.append(abs(temperature - 150))
print(f"Mean error under the {controller.driver}: {np.mean(errors[-100:]):.2f}")
