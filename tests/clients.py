"""Natural gradients as other people compute them, each by that library's own product and CG."""

import copy
from functools import partial

import gymnasium
import torch
from torch import distributions, nn


def flat(parts):
    return torch.cat([part.reshape(-1) for part in parts])


def plain_cg(product, g, steps, beta=lambda new, old: new / old):
    w, r, p = torch.zeros_like(g), g.clone(), g.clone()
    for _ in range(steps):
        if (size := r @ r) <= 1e-14 * (g @ g):
            break
        q = product(p)
        w, r = w + size / (p @ q) * p, r - size / (p @ q) * q
        p = r + beta(r @ r, size) * p
    return w


def detached(policy):
    if isinstance(policy, distributions.Independent):
        return distributions.Independent(detached(policy.base_dist), 1)
    if isinstance(policy, distributions.Normal):
        return distributions.Normal(policy.loc.detach(), policy.scale.detach())
    return type(policy)(logits=policy.logits.detach())


def by_row(values):
    return values.reshape(len(values), -1).sum(1)


def mean_kl(policy):
    return by_row(distributions.kl_divergence(detached(policy), policy)).mean()


class Net(nn.Module):
    def __init__(self, kind, inputs, outputs, width=16, activation=nn.Tanh):
        super().__init__()
        self.kind = kind
        if kind == "normal":
            self.log_std = nn.Parameter(torch.randn(outputs) * 0.3 - 0.5)
        outputs *= {"scaled": 2, "parts": 2}.get(kind, 1)
        hidden = nn.Linear(inputs, width), activation(), nn.Linear(width, width), activation()
        self.body = nn.Sequential(*hidden, nn.Linear(width, outputs))

    def forward(self, x):
        z = self.body(x)
        if self.kind == "normal":
            return distributions.Independent(distributions.Normal(z, self.log_std.exp()), 1)
        if self.kind == "scaled":
            mean, log_std = z.chunk(2, 1)
            return distributions.Normal(mean, log_std.exp())
        if self.kind == "bernoulli":
            return distributions.Bernoulli(logits=z)
        return distributions.Categorical(
            logits=z.unflatten(1, (2, -1)) if self.kind == "parts" else z
        )


class Client:
    """`kl` and `objective` map the policy to the scalars that are differentiated."""

    damping = 0.1

    def draw(self, count, inputs):
        dtype = next(self.net.parameters()).dtype
        self.observations = torch.randn(count, inputs, dtype=dtype)
        self.actions = self.net(self.observations).sample()
        self.advantages = torch.randn(count, dtype=dtype)

    def objective(self, policy):
        return (by_row(policy.log_prob(self.actions)) * self.advantages).mean()

    def arguments(self, product, gradient, direction):
        return {
            "net": self.net,
            "observations": self.observations,
            "fisher": product,
            "gradient": gradient,
            "direction": direction,
            "actions": self.actions,
            "advantages": self.advantages,
            "damping": self.damping,
        }

    def whole(self, steps=10, **changes):
        product, g = self.parts(**changes)
        return self.arguments(product, g, self.solve(product, g, steps))


class SingleFile(Client):
    def __init__(self, kind="normal", count=128, inputs=5, outputs=3, dtype=torch.float32, **sizes):
        self.net = Net(kind, inputs, outputs, **sizes).to(dtype)
        self.draw(count, inputs)

    def parts(self, kl=mean_kl, objective=None):
        policy, theta = self.net(self.observations), list(self.net.parameters())
        slope = partial(
            torch.autograd.grad, inputs=theta, retain_graph=True, materialize_grads=True
        )
        first = flat(slope(kl(policy), create_graph=True))
        g = flat(slope((objective or self.objective)(policy)))
        return lambda v: flat(slope(first @ v)) + self.damping * v, g

    solve = staticmethod(plain_cg)


class SB3Actor(nn.Module):
    """The policy without its value's layers, as its TRPO lists the parameters."""

    def __init__(self, policy):
        super().__init__()
        self.policy = policy
        for name, parameter in policy.named_parameters():
            parameter.requires_grad_("value" not in name)

    def forward(self, observations):
        return self.policy.get_distribution(observations).distribution


class SB3(Client):
    def __init__(self, continuous, count=128, width=16):
        from sb3_contrib import TRPO

        env = "Pendulum-v1" if continuous else "CartPole-v1"
        sizes = {"net_arch": [width, width], "log_std_init": -0.5}
        self.model = TRPO("MlpPolicy", env, n_steps=128, policy_kwargs=sizes, device="cpu")
        self.net = SB3Actor(copy.deepcopy(self.model.policy))
        self.draw(count, self.model.observation_space.shape[0])

    def parts(self, kl=None, objective=None):
        from stable_baselines3.common.distributions import kl_divergence

        model, model.cg_damping = self.model, self.damping
        with torch.no_grad():
            old = copy.copy(model.policy.get_distribution(self.observations))
        new = model.policy.get_distribution(self.observations)
        divergence = kl(new.distribution) if kl else kl_divergence(new, old).mean()
        gain = (objective or self.objective)(new.distribution)
        theta, g, first, _ = model._compute_actor_grad(divergence, gain)
        return partial(model.hessian_vector_product, theta, first), g

    def solve(self, product, g, steps):
        from sb3_contrib.common.utils import conjugate_gradient_solver

        return conjugate_gradient_solver(product, g, max_iter=steps)


class TianshouActor(nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.actor, self.dist_fn = policy.actor, policy.dist_fn

    def forward(self, observations):
        return self.dist_fn(self.actor(observations)[0])


class Tianshou(Client):
    def __init__(self, continuous, count=128, width=16):
        from tianshou.algorithm import NPG
        from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
        from tianshou.algorithm.optim import AdamOptimizerFactory
        from tianshou.utils.net import common, continuous as box, discrete

        def body():
            return common.Net(state_shape=4, hidden_sizes=[width, width], activation=nn.Tanh)

        def distribution(z):
            if continuous:
                return distributions.Independent(distributions.Normal(*z), 1)
            return distributions.Categorical(logits=z)

        sizes = {"preprocess_net": body(), "action_shape": 3}
        if continuous:
            actor = box.ContinuousActorProbabilistic(**sizes, unbounded=True)
            actor.sigma_param.data.fill_(-0.5)
        else:
            actor = discrete.DiscreteActor(**sizes, softmax_output=False)
        space = gymnasium.spaces.Box(-1, 1, (3,)) if continuous else gymnasium.spaces.Discrete(3)
        policy = ProbabilisticActorPolicy(
            actor=actor, dist_fn=distribution, action_space=space, action_scaling=False
        )
        critic = box.ContinuousCritic(preprocess_net=body())
        self.algorithm = NPG(policy=policy, critic=critic, optim=AdamOptimizerFactory())
        self.net = TianshouActor(policy)
        self.draw(count, 4)

    def parts(self, kl=mean_kl, objective=None):
        own, policy = self.algorithm, self.net(self.observations)
        own._damping, actor = self.damping, own.policy.actor
        g = own._get_flat_grad((objective or self.objective)(policy), actor, retain_graph=True)
        first = own._get_flat_grad(kl(policy), actor, create_graph=True)
        return partial(own._MVP, flat_kl_grad=first), g

    def solve(self, product, g, steps):
        own = copy.copy(self.algorithm)
        own._MVP = lambda v, _: product(v)
        return own._conjugate_gradients(g, None, nsteps=steps)
