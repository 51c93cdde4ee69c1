"""The natural gradient under Hugging Face's Accelerate, on a contextual bandit.

python accelerate_loop.py    # or: accelerate launch accelerate_loop.py
"""

import torch
from accelerate import Accelerator
from torch import nn

import torchnpg as npg


def train(steps=10, mixed_precision="bf16"):
    """Return the share of right answers in the last batch. The right one is the largest input."""
    accelerator = Accelerator(mixed_precision=mixed_precision)
    torch.manual_seed(accelerator.process_index)
    net = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 4))
    natural = npg.NaturalGradient(net, max_kl=0.05)
    net, optimizer = accelerator.prepare(net, natural)
    for _ in range(steps):
        observations = torch.randn(256, 4, device=accelerator.device)
        policy = torch.distributions.Categorical(logits=net(observations))
        actions = policy.sample()
        rewards = (actions == observations.argmax(1)).float()
        optimizer.zero_grad()
        accelerator.backward(-(policy.log_prob(actions) * (rewards - rewards.mean())).mean())
        natural.observe(observations)  # Accelerate's wrapper passes on only `step` and a closure.
        optimizer.step()
        accelerator.print(f"reward {rewards.mean():.2f}, KL {natural.last_step.kl:.3f}")
    return rewards.mean().item()


if __name__ == "__main__":
    train()
