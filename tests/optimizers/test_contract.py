"""What `torch.optim` promises, kept or refused with the reason."""

import numpy as np
import pytest
import torch
from oracles import random_mdp

import torchnpg as npg

MDP = random_mdp(0)


def perceptron():
    return npg.mlp_policy(MDP, np.eye(6), width=6, depth=2)


@pytest.mark.parametrize(
    "make",
    [lambda p: npg.NPG(p, MDP, 0.1, 0.5, 1e-2), lambda p: npg.PolicyGradient(p, MDP, 0.1, 0.5)],
)
@pytest.mark.parametrize("frozen_at_first", [False, True])
def test_layers_may_be_frozen_and_unfrozen_later(make, frozen_at_first):
    late, early = perceptron(), perceptron()
    late.net[2].requires_grad_(not frozen_at_first)  # of the same size as layer 0
    optimizer, before = make(late), late.net[0].weight.clone()
    for policy in (late, early):
        policy.net[0].requires_grad_(False)
        policy.net[2].requires_grad_(True)
    optimizer.step()
    make(early).step()
    assert torch.equal(late.net[0].weight, before) and torch.equal(late(), early())
    assert not torch.equal(late.net[2].weight, perceptron().net[2].weight)


def test_parameter_groups_and_step_sizes():
    policy = npg.TabularPolicy(MDP)
    optimizer = npg.NPG(policy, MDP, 0.1, 0.5)
    with pytest.raises(ValueError, match="one Fisher matrix"):
        optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})
    optimizer.param_groups[0]["lr"] = -1
    with pytest.raises(ValueError, match="lr"):
        optimizer.step()
    optimizer.param_groups[0]["lr"] = 0
    optimizer.step()
    assert not policy.theta.any()
