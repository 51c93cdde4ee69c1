"""sb3-contrib's TRPO with the settings that RL Zoo tuned for it."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

_MUJOCO = {"n_steps": 1024, "batch_size": 128, "cg_max_steps": 25, "n_critic_updates": 20}
ZOO: dict[str, dict[str, Any]] = {
    "CartPole-v1": {
        "n_steps": 512,
        "batch_size": 512,
        "cg_damping": 1e-3,
        "gae_lambda": 0.98,
        "n_critic_updates": 20,
    },
    "Acrobot-v1": {"n_steps": 1024},
    "LunarLander-v3": {
        "n_steps": 512,
        "cg_damping": 0.01,
        "gae_lambda": 0.98,
        "n_critic_updates": 15,
    },
    "Pendulum-v1": {
        "n_steps": 1024,
        "gamma": 0.9,
        "n_critic_updates": 15,
        "use_sde": True,
        "sde_sample_freq": 4,
    },
    "Hopper-v5": _MUJOCO,
    "HalfCheetah-v5": _MUJOCO | {"target_kl": 0.04},
}
_NORMALIZED = ("Acrobot-v1", "Hopper-v5", "HalfCheetah-v5")
_COPIES = 2
_EPISODES = 20
_EVALUATION_SEEDS = 1_000_000  # added to the seed, so that they are not training's


@dataclass(frozen=True)
class Training:
    """`env_steps`, `seconds` and `returns` have an entry for each training episode, at its end."""

    env_steps: np.ndarray
    seconds: np.ndarray
    returns: np.ndarray
    training_seconds: float
    greedy_return: float


def trpo(env_id: str, steps: int, seed: int) -> Training:
    """Train for `steps`, rounded up to whole batches, then play 20 greedy episodes.

    Stable-Baselines3 seeds the global generators of Python, NumPy and torch.
    """
    if env_id not in ZOO:
        raise ValueError(f"there are RL Zoo settings for {', '.join(ZOO)}; got {env_id!r}")
    from sb3_contrib import TRPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecNormalize

    env: Any = make_vec_env(env_id, _COPIES, seed)
    fresh: Any = make_vec_env(env_id, _EPISODES, seed + _EVALUATION_SEEDS)
    if env_id in _NORMALIZED:
        env, fresh = VecNormalize(env), VecNormalize(fresh, training=False, norm_reward=False)
    model = TRPO("MlpPolicy", env, seed=seed, device="cpu", **ZOO[env_id])
    model.set_logger(Logger(None, []))  # its default makes a folder
    curve: list[tuple[int, float, float]] = []

    def note(names: dict[str, Any], _: Any) -> bool:
        for info in names["infos"]:
            if "episode" in info:
                now = time.perf_counter() - started
                curve.append((model.num_timesteps, now, info["episode"]["r"]))
        return True

    started = time.perf_counter()
    model.learn(steps, note)
    seconds = time.perf_counter() - started
    if env_id in _NORMALIZED:
        fresh.obs_rms = env.obs_rms
    returns, _ = evaluate_policy(model, fresh, _EPISODES, return_episode_rewards=True)
    env.close()
    fresh.close()
    env_steps, times, earned = np.array(curve, np.float64).reshape(-1, 3).T
    return Training(env_steps, times, earned, seconds, float(np.mean(returns)))
