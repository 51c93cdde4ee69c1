"""The time of `NaturalGradient.step` when the ranks share one batch.

torchrun --standalone --nproc-per-node 2 -m torchnpg.experiments.benchmark.ranks
"""

import statistics
import time

import torch
import torch.distributed as dist
import torch.distributed.nn  # If this came after init_process_group, the exit could abort.
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchnpg as npg


def seconds(width: int, batch: int, repeats: int) -> float:
    """Return the median time of a step, for a perceptron with two hidden layers."""
    torch.manual_seed(0)
    layers = nn.Linear(16, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    net = DistributedDataParallel(nn.Sequential(*layers, nn.Linear(width, 4)))
    observations = torch.randn(batch, 16).chunk(dist.get_world_size())[dist.get_rank()]
    optimizer = npg.NaturalGradient(net)
    times = []
    for _ in range(1 + repeats):
        optimizer.zero_grad()
        (net(observations).log_softmax(1)[:, 0] * observations[:, 0]).mean().backward()
        start = time.perf_counter()
        optimizer.step(observations)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    for width, batch, repeats in ((1000, 2048, 7), (64, 2048, 31)):
        median = seconds(width, batch, repeats)
        if dist.get_rank() == 0:
            print(f"width {width}, batch {batch}, {dist.get_world_size()} ranks: {median:.4f} s")
    dist.destroy_process_group()
