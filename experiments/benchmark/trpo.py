"""The peers for learning from rollouts: sb3-contrib's TRPO, and Stable-Baselines3's PPO."""

import time
from dataclasses import dataclass
from functools import partial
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
    "Walker2d-v5": _MUJOCO,
    "Ant-v5": _MUJOCO,
    "HalfCheetah-v5": _MUJOCO | {"target_kl": 0.04},
}
_NORMALIZED = ("Acrobot-v1", "Hopper-v5", "Walker2d-v5", "Ant-v5", "HalfCheetah-v5")
_TRPO_ENVS = 2
_EPISODES = 20
_EVALUATION_SEEDS = 1_000_000  # added to the seed, so that they are not training's


@dataclass(frozen=True)
class Training:
    """A learning curve.

    `env_steps`, `seconds` and `returns` have an entry for each training episode.
    """

    env_steps: np.ndarray
    seconds: np.ndarray
    returns: np.ndarray
    training_seconds: float
    greedy_return: float


def trpo(env_id: str, steps: int, seed: int) -> Training:
    """Train TRPO with the settings that RL Zoo tuned for it."""
    if env_id not in ZOO:
        raise ValueError(f"there are RL Zoo settings for {', '.join(ZOO)}; got {env_id!r}")
    from sb3_contrib import TRPO

    return _train(TRPO, ZOO[env_id], env_id, _TRPO_ENVS, env_id in _NORMALIZED, None, steps, seed)


def ppo(env_id: str, steps: int, seed: int, like: Any) -> Training:
    """Train Stable-Baselines3's PPO with the settings of our agent `like`.

    Its actions are rescaled and its observations standardised, as ours are. Its rewards are
    normalised, where our critic standardises its targets.
    """
    from gymnasium.wrappers import RescaleAction
    from stable_baselines3 import PPO

    options = like.options
    rule = like.rule
    settings = {
        "n_steps": options.batch_size // options.n_envs,
        "batch_size": rule.minibatch_size,
        "n_epochs": rule.epochs,
        "learning_rate": rule.lr,
        "clip_range": rule.clip,
        "max_grad_norm": rule.max_grad_norm,
        "normalize_advantage": rule.normalize_advantages,
        "gamma": options.gamma,
        "gae_lambda": options.gae_lambda,
        "ent_coef": like.tau,
        "policy_kwargs": {"net_arch": list(options.hidden), "log_std_init": options.log_std},
    }
    is_box = like.policy.actions.is_continuous
    one = np.float32(1)
    wrapper = partial(RescaleAction, min_action=-one, max_action=one) if is_box else None
    return _train(PPO, settings, env_id, options.n_envs, True, wrapper, steps, seed)


def _train(
    algorithm: Any,
    settings: dict[str, Any],
    env_id: str,
    n_envs: int,
    normalize: bool,
    wrapper: Any,
    steps: int,
    seed: int,
) -> Training:
    """Train for `steps`, rounded up to whole batches, then play 20 greedy episodes.

    Stable-Baselines3 seeds the global generators of Python, NumPy and torch.
    """
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecNormalize

    env: Any = make_vec_env(env_id, n_envs, seed, wrapper_class=wrapper)
    fresh: Any = make_vec_env(env_id, _EPISODES, seed + _EVALUATION_SEEDS, wrapper_class=wrapper)
    if normalize:
        env = VecNormalize(env)
        fresh = VecNormalize(fresh, training=False, norm_reward=False)
    model = algorithm("MlpPolicy", env, seed=seed, device="cpu", **settings)
    model.set_logger(Logger(None, []))  # Its default makes a folder.
    curve: list[tuple[int, float, float]] = []

    def record(names: dict[str, Any], _: Any) -> bool:
        for info in names["infos"]:
            if "episode" in info:
                now = time.perf_counter() - started
                curve.append((model.num_timesteps, now, info["episode"]["r"]))
        return True

    started = time.perf_counter()
    model.learn(steps, record)
    seconds = time.perf_counter() - started
    if normalize:
        fresh.obs_rms = env.obs_rms
    returns, _ = evaluate_policy(model, fresh, _EPISODES, return_episode_rewards=True)
    env.close()
    fresh.close()
    env_steps, times, episode_returns = np.array(curve, np.float64).reshape(-1, 3).T
    return Training(env_steps, times, episode_returns, seconds, float(np.mean(returns)))
