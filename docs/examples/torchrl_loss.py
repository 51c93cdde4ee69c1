"""TorchRL's `GRPOLoss` as a loss for `check_loss`.

Its own distribution turns the stand-in model's logits into log-probabilities, and its own
`MCAdvantage` standardises the rewards.
"""

import torch
from tensordict import TensorDict
from torchrl.modules.distributions import LLMMaskedCategorical
from torchrl.objectives.llm import GRPOLoss, MCAdvantage


class Actor(torch.nn.Module):
    """Hands over the logits that are already in the data."""

    def get_dist(self, data, logits_key):
        return LLMMaskedCategorical(data[logits_key], data["mask"])


def grpo_loss(standardise=True, **settings):
    """Return TorchRL's GRPO loss. The `settings` are those of `GRPOLoss`."""
    module = GRPOLoss(Actor(), **settings)

    def loss(batch):
        group = len(batch.rewards)
        logits = batch.model(batch.input_ids).logits[:, batch.prompt_length - 1 : -1]
        advantages = _advantages(batch.rewards) if standardise else batch.rewards
        fields = {
            "logits": logits / batch.temperature,
            "mask": batch.mask == 1,
            ("tokens", "full"): batch.completion_ids,
            ("log_probs", "full"): batch.old_log_probs,
            ("next", "ref_log_probs", "full"): batch.ref_log_probs,
            "advantage": advantages.view(group, 1, 1),
        }
        output = module(TensorDict(fields, batch_size=[group])).to_tensordict(retain_none=False)
        return sum(value for name, value in output.items() if name.startswith("loss_"))

    return loss


def _advantages(rewards):
    group = len(rewards)
    fields = {
        "query": torch.zeros(group),
        ("next", "reward"): rewards[:, None],
        ("next", "done"): torch.ones(group, 1, dtype=torch.bool),
    }
    transform = MCAdvantage(grpo_size=group)
    return transform.inv(TensorDict(fields, batch_size=[group]))["advantage"]
