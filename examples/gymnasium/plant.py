#!/usr/bin/env python3
"""Serves a Gymnasium environment with continuous actions as a gpssm plant."""

import argparse
import json
import sys

try:
    import gymnasium
    import numpy as np
except ImportError:
    sys.exit("this plant needs Gymnasium: pip install gymnasium")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("environment", help="such as Pendulum-v1")
    parser.add_argument("--observe", help="the observation's entries to send, such as 0,1")
    parser.add_argument("--noise", type=float, default=0.0, help="the sd of noise added to them")
    args = parser.parse_args()
    environment = gymnasium.make(args.environment)
    observed = [int(entry) for entry in args.observe.split(",")] if args.observe else slice(None)
    generator, space = np.random.default_rng(), environment.action_space
    if not isinstance(space, gymnasium.spaces.Box):
        sys.exit(f"{args.environment} takes actions from {space}; gpssm needs continuous ones")

    for line in sys.stdin:
        request = json.loads(line)
        answer: dict[str, object] = {}
        if "reset" in request:
            generator = np.random.default_rng([request["reset"]["seed"], 1])
            observation, _ = environment.reset(seed=request["reset"]["seed"])
        else:
            action = np.array(request["u"], dtype=space.dtype)
            if action.size != space.low.size:
                sys.exit(f"{args.environment} takes {space.low.size} controls, not {action.size}")
            action = action.reshape(space.low.shape)
            if (action < space.low).any() or (action > space.high).any():
                sys.exit(
                    f"{args.environment} takes controls from {space.low} to {space.high}, and "
                    f"was sent {action}; set control.min and control.max within those"
                )
            observation, reward, terminated, truncated, _ = environment.step(action)
            answer = {"reward": float(reward), "done": bool(terminated or truncated)}
        answer["y"] = generator.normal(observation[observed], args.noise).tolist()
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(0)
