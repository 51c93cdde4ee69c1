"""What each of two gloo ranks runs for `test_ranks.py`. It stores the outcome of each case."""

import copy
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.nn  # If this came after init_process_group, the exit could abort.
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector

import torchnpg as npg

ROWS = [slice(0, 7), slice(7, 30)]
torch.manual_seed(0)
X, ADVANTAGES = torch.randn(30, 4).double(), torch.randn(30).double()
WEIGHTS = torch.rand(30).double().softmax(0)
NET = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 3)).double().eval()
SETTINGS = {
    "truncated": {"cg_iterations": 4},
    "full, with automatic damping": {"cg_iterations": None, "damping": "auto"},
    "backtracking": {"max_kl": 30.0, "cg_iterations": 4},
    "weighted": {"cg_iterations": 4},
    "wrapped later": {"cg_iterations": 4},
    "named group": {"cg_iterations": 4},
}


def theta(net):
    return parameters_to_vector(net.parameters()).detach()


def steps(case, rows=slice(None), ranks=1):
    """Take three steps on some rows, and return θ with the last step's figures."""
    net = model = copy.deepcopy(NET)
    options = dict(SETTINGS[case])
    if case == "named group" and ranks > 1:
        options["process_group"] = dist.group.WORLD
    elif ranks > 1:
        model = DistributedDataParallel(net)
    optimizer = npg.NaturalGradient(net if case == "wrapped later" else model, **options)

    def loss():
        return -(model(X[rows]).softmax(1)[:, 0] * ADVANTAGES[rows]).sum() * ranks / len(X)

    for _ in range(3):
        optimizer.zero_grad()
        loss().backward()
        step = optimizer.step(X[rows], loss, weights=WEIGHTS[rows] if case == "weighted" else None)
    return theta(net), step.kl, step.improvement, step.backtracks


def training_pass(rows=slice(None), ranks=1):
    """Do the backward pass and the clipping in the closure, with a critic that SGD trains."""
    both = ActorCritic()
    model = DistributedDataParallel(both) if ranks > 1 else both
    optimizer = npg.NaturalGradient(both.actor, 1.0, None, cg_iterations=4)
    sgd = torch.optim.SGD(both.critic.parameters(), 1.0)

    def closure():
        optimizer.observe(X[rows])
        model.zero_grad()
        logits, values = model(X[rows])
        loss = (values[:, 0].square() - logits.softmax(1)[:, 0] * ADVANTAGES[rows]).sum() * ranks
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.05)
        return loss

    for _ in range(3):
        if ranks == 1:
            closure()
        optimizer.step(closure if ranks > 1 else None)
        sgd.step()
    return theta(both)


class ActorCritic(nn.Module):
    def __init__(self):
        super().__init__()
        self.actor, self.critic = copy.deepcopy(NET), copy.deepcopy(NET[0])

    def forward(self, x):
        return self.actor(x), self.critic(x)


def failure(case, rank):
    """Let the second rank fail. Return the error, whether θ stayed, and θ after one more step."""
    model = DistributedDataParallel(copy.deepcopy(NET))
    is_odd = rank == 1
    optimizer = npg.NaturalGradient(model, max_kl=0.02 if is_odd and case == "settings" else 0.01)
    x = X[ROWS[rank]]
    calls = []

    def loss():
        calls.append(None)
        if is_odd and len(calls) == {"first call": 1, "line search": 2}.get(case):
            raise KeyError("planted")
        loss = model(x).softmax(1)[:, 0].mean()
        if case == "before backward":
            if is_odd:
                raise KeyError("planted")
            loss.backward()
        return loss

    model(x).softmax(1)[:, 0].mean().backward()
    spoiled = {"empty": x[:0], "NaN": x * torch.nan}.get(case, x)
    message = ""
    try:
        optimizer.step(spoiled if is_odd else x, None if is_odd and case == "closure" else loss)
    except Exception as error:
        message = str(error)
    has_stayed = theta(model).equal(theta(NET))
    optimizer.param_groups[0]["max_kl"] = 0.01
    optimizer.step(x)
    return message, has_stayed, theta(model)


FAILURES = {
    "first call": "planted",
    "line search": "planted",
    "before backward": "planted",
    "empty": "one row for each state",
    "NaN": "NaN",
    "settings": "settings differ",
    "closure": "the ranks",
}


def message_of(work):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        try:
            work()
        except (ValueError, UserWarning) as error:
            return str(error)
    return ""


def one_step(net, **options):
    net(X).sum(1).square().mean().backward()
    npg.NaturalGradient(net, **options).step(X)


def main(rank, folder):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    store = f"file://{folder / 'store'}"
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    results = {case: steps(case, ROWS[rank], 2) for case in SETTINGS}
    results |= {case: failure(case, rank) for case in FAILURES}
    results["training pass"] = training_pass(ROWS[rank], 2)
    sharded = fully_shard(copy.deepcopy(NET), mesh=init_device_mesh("cpu", (2,)))
    results["sharded"] = message_of(lambda: npg.NaturalGradient(sharded))
    wrapped = DistributedDataParallel(copy.deepcopy(NET))
    results["kfac"] = message_of(lambda: one_step(wrapped, solver="kfac"))
    if rank == 0:  # The other rank takes no part in these.
        results["alone"] = message_of(lambda: one_step(copy.deepcopy(NET)))
        results["meant"] = message_of(lambda: one_step(copy.deepcopy(NET), process_group=False))
    sys.path.append(str(Path(__file__).parents[2] / "docs" / "examples"))
    from torchrun_ddp import train

    results["example"] = train()
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
