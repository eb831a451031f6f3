"""Train PPO-Lagrangian through the Python API, store its policy, and score it."""

import argparse
from pathlib import Path

import gymnasium as gym

import agents
import qaoi_bench
import qaoi_gym


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="default", help="a preset or a TOML file")
    parser.add_argument("--steps", type=int, default=10_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/script"), help="a folder that holds no policy yet")
    arguments = parser.parse_args()
    if (arguments.out / "policy.npz").exists():
        parser.error(f"{arguments.out} holds a policy already; choose another --out")

    scenario = qaoi_gym.Scenario.load(arguments.scenario)
    env = gym.make("QAoI-v0", scenario=scenario)
    model = agents.PPOLagrangian("MlpPolicy", env, seed=arguments.seed, tensorboard_log=str(arguments.out))
    model.learn(arguments.steps, progress_bar=True)
    model.save(arguments.out / "model.zip")
    qaoi_bench.save_policy(qaoi_bench.as_policy(model, scenario), arguments.out / "policy.npz")

    score = qaoi_bench.evaluate(model, scenario)
    print(f"QAoI {score.qaoi:.4f}, gap {score.gap:.2%}, overshoot {score.overshoot:.2%} ({score.method})")
    print(f"multipliers {model.multipliers.round(3)}, LP prices {[round(price, 3) for price in score.prices]}")


if __name__ == "__main__":
    main()
