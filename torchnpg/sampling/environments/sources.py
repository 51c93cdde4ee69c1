"""From what a user calls an environment to vector environments. Gymnasium is imported on use."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torchnpg._checks as check
from torchnpg.mdp.gym import make_environment
from torchnpg.mdp.model import MDP
from torchnpg.sampling.environments.simulator import effective_horizon


def to_gymnasium(
    mdp: MDP,
    observations: Any = None,
    *,
    max_episode_steps: int | None = None,
    num_envs: int | None = None,
    autoreset_mode: Any = "NextStep",
) -> Any:
    """The model as a Gymnasium environment, with masks in `info["action_mask"]`.

    A step pays the expected reward r(s, a). An episode terminates in a state that absorbs, pays 0
    and allows one action; an absorbing state with a choice still earns entropy, so it goes on.

    Args:
        observations: [S, ...], what is seen in each state. By default, its index.
        max_episode_steps: truncate episodes at this length.
        num_envs: make a `VectorEnv` of this many copies, which steps them all by NumPy.
        autoreset_mode: that of the vector form: "NextStep", "SameStep" or "Disabled".
    """
    from torchnpg.sampling.environments.model_env import ModelEnv, ModelVectorEnv

    if num_envs is None:
        return ModelEnv(mdp, observations, max_episode_steps)
    return ModelVectorEnv(mdp, observations, max_episode_steps, num_envs, autoreset_mode)


@dataclass(frozen=True)
class Source:
    """An agent's environments.

    Attributes:
        training: a vector environment. A known model's shows states, whatever the policy sees.
        fresh: makes another with about the given number of copies, if that is possible.
        seeded: whether an episode is known to depend on its seed and actions alone.
        borrowed: whether `training` is the user's to close.
        observations: for a known model, what the policy sees in each state, if not its index.
    """

    name: str
    observation_space: Any
    training: Any
    fresh: Callable[[int], Any] | None
    seeded: bool = False
    borrowed: bool = False
    mdp: MDP | None = None
    observations: Any = None


def open_source(
    env: Any, n_envs: int, gamma: float | None, limit: int | None, kwargs: Mapping[str, Any] | None
) -> Source:
    from gymnasium import Env
    from gymnasium.vector import VectorEnv

    from torchnpg.sampling.environments.model_env import ModelEnv, ModelVectorEnv

    if kwargs and not isinstance(env, str):
        raise ValueError("env_kwargs can be given with an id, not with an environment")
    if isinstance(env, MDP):
        env = ModelEnv(env)
    make: Callable[[], Any] | None = None
    if isinstance(env, str):
        options = dict(kwargs or {}) | ({} if limit is None else {"max_episode_steps": limit})
        first, limit = make_environment(env, options), None
        make = lambda: make_environment(first.spec.id if ":" not in env else env, options)  # noqa: E731
    elif callable(env) and not isinstance(env, Env | VectorEnv):
        first, make = env(), env
    else:
        first = env
    if not isinstance(first, Env | VectorEnv):
        raise ValueError(
            "env must be an id, a Gymnasium environment or vector environment, a function that "
            f"makes one, or an MDP; got {type(first).__name__}"
        )
    if type(first) in (ModelEnv, ModelVectorEnv):
        return _known(first, getattr(first, "num_envs", n_envs), gamma, limit)

    name = first.spec.id if first.spec else type(first.unwrapped).__name__
    if isinstance(first, VectorEnv):
        count_actions(first.single_action_space)
        if limit is not None:
            raise ValueError("give max_episode_steps to the vector environment, when it is made")
        fresh = None if make is None else lambda _: make()
        return Source(name, first.single_observation_space, first, fresh, borrowed=make is None)

    count_actions(first.action_space)
    borrowed, maker = make is None, make or _copier(first)
    if maker is None:
        training = _vector([first], limit)
        return Source(name, first.observation_space, training, None, borrowed=True)

    def copies(count: int) -> list[Any]:
        made = [maker() for _ in range(count)]
        if len({id(each.unwrapped) for each in (first, *made)}) <= count:
            raise ValueError("env must make a new environment each time it is called")
        return made

    training = _vector(copies(n_envs) if borrowed else [first, *copies(n_envs - 1)], limit)
    seeded = isinstance(env, str) and type(first.unwrapped).__module__.startswith("gymnasium.envs.")
    return Source(
        name, first.observation_space, training, lambda n: _vector(copies(n), limit), seeded
    )


def spaces_of(env_id: str, kwargs: Mapping[str, Any]) -> tuple[Any, int]:
    """The observation space and the number of actions, for making a network before the agent."""
    with make_environment(env_id, dict(kwargs)) as env:
        return env.observation_space, count_actions(env.action_space)


def count_actions(space: Any) -> int:
    from gymnasium import spaces

    if isinstance(space, spaces.Discrete):
        return int(space.n)
    kind = "continuous" if isinstance(space, spaces.Box) else "not a single choice"
    raise ValueError(
        f"the actions are {kind} ({space}), but a softmax policy needs a Discrete action space. "
        "Wrap the environment so that its actions are discrete"
    )


def _known(env: Any, n_envs: int, gamma: float | None, limit: int | None) -> Source:
    """Episodes are always limited, or else a model with no end would visit ρ only once."""
    mdp = env.mdp if gamma in (None, env.mdp.gamma) else env.mdp.replace(gamma=gamma)
    limit = limit or env.max_episode_steps or effective_horizon(mdp.gamma)

    def fresh(count: int) -> Any:
        return to_gymnasium(mdp, max_episode_steps=limit, num_envs=count, autoreset_mode="Disabled")

    space = getattr(env, "single_observation_space", env.observation_space)
    training = fresh(check.integer(n_envs, "n_envs"))
    return Source("MDP", space, training, fresh, True, mdp=mdp, observations=env.observations)


def _copier(env: Any) -> Callable[[], Any] | None:
    try:
        template = copy.deepcopy(env)
    except Exception as error:  # whatever its members raise
        warnings.warn(
            f"the environment cannot be copied ({error}), so rollouts use this one alone. Pass a "
            "function that makes it",
            stacklevel=4,
        )
        return None
    return lambda: copy.deepcopy(template)


def _vector(envs: list[Any], limit: int | None) -> Any:
    from gymnasium.vector import AutoresetMode, SyncVectorEnv
    from gymnasium.wrappers import TimeLimit

    from torchnpg.sampling.environments.copies import Replayable

    envs = [env if limit is None else TimeLimit(env, limit) for env in envs]
    makers: list[Any] = [lambda env=env: Replayable(env) for env in envs]
    return SyncVectorEnv(makers, copy=False, autoreset_mode=AutoresetMode.SAME_STEP)
