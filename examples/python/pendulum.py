"""Gymnasium's pendulum, swung up and balanced with no physics given. It needs Gymnasium."""

import gymnasium

import gpssm

controller = gpssm.Controller(
    {
        "data": {"inputs": ["torque"], "outputs": ["cos", "sin", "speed"]},
        # The environment's own reward is only recorded, so the goal is written here.
        "cost": {"state": "atan2(sin, cos)^2 + 0.1*speed^2", "control_weight": 0.001},
        "control": {"min": -2, "max": 2},
    }
)
# With no fallback it starts with random torques, and warns of that.
run = controller.run(gymnasium.make("Pendulum-v1"), episodes=8)
print("Returns:", run.returns.round())
print(f"Mean of the last five: {run.returns[-5:].mean():.0f}")
controller.model.save("pendulum.json")
