"""The natural gradient under Lightning, on a contextual bandit.

python lightning_module.py
"""

import lightning
import torch
from torch import nn

import torchnpg as npg


class Bandit(lightning.LightningModule):
    """The right answer is the largest input."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 4))
        self.rewards = []

    def configure_optimizers(self):
        return npg.NaturalGradient(self.net, max_kl=0.05)

    def on_train_batch_start(self, observations, index):
        """Act here. The line search calls `training_step` again, and needs the same actions."""
        with torch.no_grad():
            self.actions = torch.distributions.Categorical(logits=self.net(observations)).sample()
        rewards = (self.actions == observations.argmax(1)).float()
        self.advantages = rewards - rewards.mean()
        self.rewards.append(rewards.mean().item())

    def training_step(self, observations, index):
        self.optimizers(use_pl_optimizer=False).observe(observations)
        policy = torch.distributions.Categorical(logits=self.net(observations))
        return -(policy.log_prob(self.actions) * self.advantages).mean()


def train(steps=10, **options):
    """Return the share of right answers in the last batch. The `options` are the Trainer's."""
    torch.manual_seed(0)
    batches = torch.utils.data.DataLoader(torch.randn(steps * 256, 4), batch_size=256)
    module = Bandit()
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, **options)
    trainer.fit(module, batches)
    return module.rewards[-1]


if __name__ == "__main__":
    print(f"reward {train():.2f}")
