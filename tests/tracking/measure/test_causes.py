"""Each cause that a summary can name is planted on random problems.

A run may name the planted cause or none, and never another. PLANTED=50 takes that many problems
for each case, and `pytest -s` prints the counts.
"""

import os
from collections import Counter

import pytest
import torch

import torchnpg as npg

Linear, Noisy = npg.critics.Linear, npg.critics.Noisy

PROBLEMS = int(os.environ.get("PLANTED", 2))
SAFE = {"damping": "auto", "max_kl": 0.05}


class Downhill(npg.NPG):
    def direction(self, F, target, damping):
        return -super().direction(F, target, damping).direction


def table(mdp, seed):
    return npg.TabularPolicy(mdp)


def complete(mdp, seed):
    """Return a log-linear policy whose dense features can represent any policy."""
    generator = torch.Generator().manual_seed(seed)
    size = mdp.n_states * mdp.n_actions
    basis = torch.linalg.qr(torch.randn(size, size, generator=generator, dtype=torch.float64)).Q
    return npg.LogLinearPolicy(mdp, basis.view(mdp.n_states, mdp.n_actions, size))


def aggregated(mdp, seed):
    return npg.LogLinearPolicy(mdp, npg.features.per_action(mdp, npg.features.aggregation(mdp, 2)))


def network(mdp, seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = (
            torch.nn.Linear(mdp.n_states, 16),
            torch.nn.Tanh(),
            torch.nn.Linear(16, mdp.n_actions),
        )
        net = torch.nn.Sequential(*layers).double()
    return npg.NeuralPolicy(mdp, net, torch.eye(mdp.n_states).double())


def poor_critic(mdp):
    return Linear(npg.features.per_action(mdp, npg.features.aggregation(mdp, 2)))


def on_garnet(policy, eta, rule=npg.NPG, critic=lambda mdp: None, steps=60, **options):
    def build(seed):
        mdp = npg.problems.garnet(6 + seed % 7, 2 + seed % 3, seed=seed)
        return rule(policy(mdp, seed), mdp, 0.05, eta, critic=critic(mdp), seed=seed, **options)

    return build, steps


def trapped(seed):
    """Two states share one choice. Going left pays a little at once, and right more but later."""
    small, large = torch.rand(2, generator=torch.Generator().manual_seed(seed)).tolist()
    P = [[[1, 0], [0, 1]], [[1, 0], [0, 1]]]
    mdp = npg.MDP(P, [[1 + small, 0], [0, 3 + large]], 0.9, rho=[1, 0])
    policy = npg.LogLinearPolicy(mdp, torch.tensor([[[1.0], [0.0]]] * 2))
    with torch.no_grad():
        next(policy.parameters()).fill_(3.0)
    return npg.NPG(policy, mdp, 0.3, 0.1)


CASES = {
    "a table's long steps": ("step size", *on_garnet(table, 5.0, steps=20)),
    "long steps with features": ("step size", *on_garnet(complete, 5.0, steps=20)),
    "a network's long steps": ("step size", *on_garnet(network, 5.0, steps=20, damping=1e-6)),
    "one leap to a plateau": (None, *on_garnet(complete, 3e3, npg.PolicyGradient, steps=20)),
    "poor features": ("features", *on_garnet(aggregated, 0.3, **SAFE)),
    "poor features, some noise": (
        "features",
        *on_garnet(aggregated, 0.3, critic=lambda mdp: Noisy(0.01)),
    ),
    "a table's noisy critic": ("critic", *on_garnet(table, 1.0, critic=lambda mdp: Noisy(0.1))),
    "a noisy critic with features": (
        "critic",
        *on_garnet(complete, 1.0, critic=lambda mdp: Noisy(0.1)),
    ),
    "a table's poor critic": ("critic", *on_garnet(table, 0.5, critic=poor_critic)),
    "a poor critic with features": ("critic", *on_garnet(complete, 0.5, critic=poor_critic)),
    "a wrong sign": ("update", *on_garnet(complete, 0.1, Downhill, steps=10)),
    "a local optimum": ("local optimum", trapped, 60),
    "a table's few steps": ("needs more steps", *on_garnet(table, 0.02, steps=20)),
    "few steps with features": ("needs more steps", *on_garnet(complete, 0.02, steps=20)),
    "a network's few steps": ("needs more steps", *on_garnet(network, 0.02, steps=20, **SAFE)),
    "few steps, some noise": (
        "needs more steps",
        *on_garnet(table, 0.02, critic=lambda mdp: Noisy(0.1), steps=20),
    ),
    "tiny steps": ("stalled", *on_garnet(complete, 1e-7, steps=20)),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_a_planted_cause_is_named_and_no_other(case):
    planted, build, steps = CASES[case]
    named = Counter()
    for seed in range(100, 100 + PROBLEMS):
        ending = npg.train(build(seed), steps, pictures=False, progress=False).summary["ending"]
        named[ending["cause"] or ending["kind"]] += 1
    print(f"\n{case}: {dict(named)}")
    causes = {cause for cause, *_ in CASES.values()} - {"needs more steps", "stalled"}
    assert named.keys() & causes <= {planted or "step size"}
    assert planted is None or named[planted] >= PROBLEMS / 2
