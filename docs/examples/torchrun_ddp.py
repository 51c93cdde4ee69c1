"""The natural gradient under DistributedDataParallel, on a contextual bandit.

torchrun --standalone --nproc-per-node 2 torchrun_ddp.py
"""

import torch
import torch.distributed as dist
import torch.distributed.nn  # If this came after init_process_group, the exit could abort.
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchnpg as npg


def train(steps=10):
    """Return the share of right answers in the last batch. The right one is the largest input."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(rank)  # DDP copies the first rank's weights to the others.
    net = DistributedDataParallel(nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 4)))
    optimizer = npg.NaturalGradient(net, max_kl=0.05)
    for _ in range(steps):
        observations = torch.randn(200 + 100 * rank, 4)  # The batches may differ in size.
        policy = torch.distributions.Categorical(logits=net(observations))
        actions = policy.sample()
        rewards = (actions == observations.argmax(1)).float()
        totals = torch.tensor([len(rewards), rewards.sum()])
        dist.all_reduce(totals)
        count, baseline = totals[0], totals[1] / totals[0]
        # DDP averages the ranks' gradients, so this gives that of the mean over all rows.
        loss = -(policy.log_prob(actions) * (rewards - baseline)).sum() * ranks / count
        optimizer.zero_grad()
        loss.backward()
        step = optimizer.step(observations)
        if rank == 0:
            print(f"reward {baseline:.2f}, KL {step.kl:.3f}")
    return baseline.item()


if __name__ == "__main__":
    dist.init_process_group("gloo")
    train()
    dist.destroy_process_group()
