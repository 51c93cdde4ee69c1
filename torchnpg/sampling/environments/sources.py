"""Making sub-environments from whatever a user passes as `env`. Gymnasium is imported on use."""

import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

from torchnpg._inputs.sampled_settings import Settings
from torchnpg.lqr import Problem
from torchnpg.mdp.gym import is_gymnasiums, layers_of, make_environment
from torchnpg.mdp.model import MDP, constant_model
from torchnpg.sampling.environments import identity, wrappers
from torchnpg.sampling.environments.actions import ActionSpace
from torchnpg.sampling.environments.backend import Backend
from torchnpg.sampling.environments.boundary import Boundary
from torchnpg.sampling.environments.observations import Layout
from torchnpg.sampling.environments.simulator import effective_horizon
from torchnpg.sampling.environments.sub_envs import SubEnv, SubEnvs

_MOST_SINGLES = 10_000
_ADVICE = "so rollouts use this one alone. Pass a function that makes it"


def to_gymnasium(
    mdp: MDP,
    observations: Any = None,
    *,
    max_episode_steps: int | None = None,
    num_envs: int | None = None,
    autoreset_mode: Any = "NextStep",
) -> Any:
    """Return the model as a Gymnasium environment, with masks in `info["action_mask"]`.

    A step pays the expected reward r(s, a). An episode terminates in a state that absorbs and pays
    0. At γ < 1, such a state still earns entropy if it has a choice of actions, so it goes on.

    Args:
        observations: [S, ...], what is seen in each state. By default, its index.
        max_episode_steps: truncate episodes at this length.
        num_envs: make a `VectorEnv` of this many sub-environments, which steps them all by NumPy.
        autoreset_mode: that of the vector form: "NextStep", "SameStep" or "Disabled".
    """
    from torchnpg.sampling.environments.model_env import ModelEnv, ModelVectorEnv

    mdp = constant_model(mdp)
    if num_envs is None:
        return ModelEnv(mdp, observations, max_episode_steps)
    return ModelVectorEnv(mdp, observations, max_episode_steps, num_envs, autoreset_mode)


@dataclass
class Source:
    """An agent's environments.

    Attributes:
        training: the sub-environments to learn from. Those of a known MDP show the index of the
            state, whatever the policy sees.
        fresh: opens new ones for so many evaluation episodes, or returns None if it cannot.
        seeded: whether an episode is known to depend on its seed and actions alone.
        borrowed: whether `training` is the user's to close.
        made_with: what tells this environment from another of the same name.
        observations: for a known MDP, what the policy sees in each state, if not its index.
    """

    name: str
    observation_space: Any
    training: Backend
    fresh: Callable[[int], Backend | None] = lambda episodes: None
    seeded: bool = False
    borrowed: bool = False
    made_with: dict[str, Any] = field(default_factory=dict)
    mdp: MDP | None = None
    lqr: Problem | None = None
    observations: Any = None

    def close(self) -> None:
        if not self.borrowed:
            self.training.close()


def open_source(
    env: Any, settings: Settings, kwargs: Mapping[str, Any] | None, wrap: Any
) -> Source:
    from gymnasium import Env
    from gymnasium.vector import VectorEnv

    from torchnpg.sampling.environments.model_env import ModelEnv, ModelVectorEnv

    if not isinstance(kwargs, Mapping | None):
        raise ValueError(f"env_kwargs (env.kwargs in the command) must be a dict, got {kwargs!r}")
    if kwargs and not isinstance(env, str):
        raise ValueError("env_kwargs can be given with an id, not with an environment")
    wrap = wrappers.as_functions(wrap or [])  # first, since importing one may register the id
    make: Callable[[], Any] | None = None
    if isinstance(env, str):
        make = maker(env, kwargs or {}, settings.max_episode_steps)
    elif callable(env) and not isinstance(env, Env | VectorEnv):
        make = env
    first: Any = make() if make else env
    if make is None and isinstance(env, MDP):
        first = to_gymnasium(env)
    if not isinstance(first, Env | VectorEnv | Problem):
        raise ValueError(
            "env must be an id, a Gymnasium environment or vector environment, a function that "
            f"makes one, an MDP or an lqr.Problem; got {type(first).__name__}"
        )
    is_known = type(first) in (ModelEnv, ModelVectorEnv, Problem)
    if wrap and (is_known or isinstance(first, VectorEnv)):
        raise ValueError("wrappers are for single environments, not for a model or a vector one")
    if isinstance(first, Problem):
        return _lqr(first, settings)
    if is_known:
        return _model(first, settings)
    # What the function held before it was called is not ours to close.
    existed = make is None or any(x is y for x in identity.held_by(make) for y in layers_of(first))
    with ExitStack() as opened:
        if not existed:
            opened.callback(first.close)
        if isinstance(first, VectorEnv):
            source = _vector(first, make, existed, settings)
        else:
            source = _singles(first, make, existed, isinstance(env, str), settings, wrap, opened)
        opened.pop_all()
    return source


def maker(env_id: str, kwargs: Mapping[str, Any], limit: int | None) -> Callable[[], Any]:
    options = dict(kwargs) | ({} if limit is None else {"max_episode_steps": limit})
    ids = [env_id]

    def make() -> Any:
        env = make_environment(ids[-1], options)
        ids.append(env.spec.id)  # the version that was found, so that it is told only once
        return env

    return make


def spaces_of(env: Any, kwargs: Mapping[str, Any], wrap: Any) -> tuple[Any, Any]:
    """Return the observation space and the action space, for making a network before the agent."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the agent will give them
        source = open_source(env, Settings(n_envs=1), kwargs, wrap)
    with closing(source):
        return source.observation_space, source.training.boundary.actions.space


def boundary_of(observation_space: Any, action_space: Any, settings: Settings) -> Boundary:
    layout = Layout(observation_space, settings.pixels)
    return Boundary(layout, ActionSpace(action_space))


def vector_backend(env: Any, settings: Settings) -> Backend:
    from torchnpg.sampling.environments.vector import Vector

    return Vector(env, boundary_of(env.single_observation_space, env.single_action_space, settings))


def _name(env: Any) -> str:
    spec = env.unwrapped.spec
    return spec.id if spec else type(env.unwrapped).__name__


def _model(env: Any, settings: Settings) -> Source:
    """Return the source for a known model.

    Its episodes always have a limit, so that ρ is visited again.
    """
    mdp = (
        env.mdp
        if settings.gamma in (None, env.mdp.gamma)
        else env.mdp.replace(gamma=settings.gamma)
    )
    limit = settings.max_episode_steps or env.max_episode_steps or effective_horizon(mdp.gamma)

    def fresh(count: int) -> Backend:
        options: dict[str, Any] = {"max_episode_steps": limit, "autoreset_mode": "Disabled"}
        return vector_backend(to_gymnasium(mdp, num_envs=count, **options), settings)

    space = getattr(env, "single_observation_space", env.observation_space)
    training = fresh(getattr(env, "num_envs", settings.n_envs))
    made_with = {"observations": identity.plain(env.observations)}
    return Source(
        "MDP", space, training, fresh, True, False, made_with, mdp, None, env.observations
    )


def _lqr(problem: Problem, settings: Settings) -> Source:
    from torchnpg.sampling.environments.lqr_env import LQRVectorEnv

    problem = problem if settings.gamma is None else problem.replace(gamma=settings.gamma)
    limit = settings.max_episode_steps or effective_horizon(problem.gamma)

    def fresh(count: int) -> Backend:
        return vector_backend(LQRVectorEnv(problem, count, limit), settings)

    space = LQRVectorEnv(problem, 1, limit).single_observation_space
    made_with = {key: identity.plain(value) for key, value in vars(problem).items()}
    return Source("LQR", space, fresh(settings.n_envs), fresh, True, False, made_with, lqr=problem)


def _vector(env: Any, make: Callable[[], Any] | None, existed: bool, settings: Settings) -> Source:
    if settings.max_episode_steps is not None:
        raise ValueError("give max_episode_steps to the vector environment, when it is made")
    training = vector_backend(env, settings)
    source = Source(_name(env), env.single_observation_space, training, borrowed=existed)
    source.made_with = identity.arguments(getattr(env.unwrapped, "envs", [env])[0])

    def fresh(episodes: int) -> Backend | None:
        if source.borrowed or make is None or (other := make()).unwrapped is env.unwrapped:
            source.borrowed = True
            return None
        return vector_backend(other, settings)

    source.fresh = fresh
    return source


def _singles(
    first: Any,
    make: Callable[[], Any] | None,
    existed: bool,
    by_id: bool,
    settings: Settings,
    functions: list[Callable[[Any], Any]],
    opened: ExitStack,
) -> Source:
    """Return the source for `n_envs` single environments, of which `first` is one or the template.

    Args:
        make: makes another one. With None, `first` is copied.
        existed: whether `first` is the user's own object, which must be left as it is.
        by_id: whether it was made from a Gymnasium id, with its time limit already set.
        functions: the wrappers to apply to each.
        opened: closes the new environments if this fails.
    """
    if settings.n_envs > _MOST_SINGLES:
        raise ValueError(
            f"n_envs is {settings.n_envs:,}, but at most {_MOST_SINGLES:,} single environments are "
            "stepped in turn. Lower it, or pass a vector environment"
        )
    limit = None if by_id else settings.max_episode_steps
    if make is None:
        make = _copier(first)
    elif existed and settings.n_envs == 1:
        make = None
    # A generator that each copy begins in the same state would give them all the same episodes.
    twins = {identity.state_of(x): x for x in identity.generators(first)}
    before = identity.attributes(first)

    def prepared(env: Any, is_ours: bool = True) -> SubEnv:
        if is_ours and limit:
            env = wrappers.without_time_limits(env)
        elif limit and (shorter := wrappers.time_limit(env) or limit) < limit:
            raise ValueError(
                f"max_episode_steps is {limit}, but this environment stops at {shorter}"
            )
        generators = [
            x for x in identity.generators(env) if twins.get(identity.state_of(x), x) is not x
        ]
        for function in functions:
            env = function(env)
        return SubEnv(env, limit, generators)

    def another() -> Any:
        assert make is not None
        env = make()
        if env.unwrapped is first.unwrapped:
            raise ValueError("env must make a new environment each time it is called")
        return env

    sub_envs = [prepared(first, make is not None)] if make is None or not existed else []
    while make and len(sub_envs) < settings.n_envs:
        env = another()
        opened.callback(env.close)
        sub_envs.append(prepared(env))
    wrapped = sub_envs[0].env
    training = SubEnvs(
        sub_envs, boundary_of(wrapped.observation_space, wrapped.action_space, settings)
    )
    source = Source(_name(first), wrapped.observation_space, training, borrowed=make is None)
    source.made_with = identity.arguments(wrapped)
    if by_id and all(is_gymnasiums(type(x)) for x in layers_of(wrapped)):
        with closing(another()) as other:
            varying = [k for k, x in identity.attributes(other).items() if before.get(k) != x]
        source.seeded = not varying
        if varying:
            warnings.warn(
                f"each copy of {source.name} is made with another {varying[0]}, so they are not "
                "one environment, and a resumed run meets new ones. Fix it in the arguments",
                stacklevel=4,
            )

    def fresh(episodes: int) -> Backend:
        with ExitStack() as made:
            envs = [made.enter_context(closing(another())) for _ in sub_envs[:episodes]]
            boundary = boundary_of(wrapped.observation_space, wrapped.action_space, settings)
            backend = SubEnvs(list(map(prepared, envs)), boundary)
            made.pop_all()
        return backend

    source.fresh = fresh if make else source.fresh
    return source


def _copier(env: Any) -> Callable[[], Any] | None:
    """Return a function that makes faithful copies, or warn and return None if there are none."""
    try:
        template = copy.deepcopy(env)
    except Exception as error:  # whatever its members raise
        warnings.warn(f"the environment cannot be copied ({error}), {_ADVICE}", stacklevel=5)
        return None
    key = identity.shared_function(template, env)
    if key:
        cause = f"its {key} is a function that would still use the original"
    elif key := identity.lost(env, template):
        cause = f"a copy loses its {key}"
    else:
        return lambda: copy.deepcopy(template)
    warnings.warn(f"the environment cannot be copied: {cause}, {_ADVICE}", stacklevel=5)
    return None
