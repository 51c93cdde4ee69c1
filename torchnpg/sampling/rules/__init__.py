"""Update rules for training from rollouts: how a batch with advantages becomes new parameters.

Pass one to `SampledNPG(..., rule=...)`. A new rule is a subclass of `UpdateRule`.
"""

from torchnpg.sampling.experience import Experience
from torchnpg.sampling.rules.base import Update, UpdateRule
from torchnpg.sampling.rules.npg import NPG
from torchnpg.sampling.rules.ppo import PPO

__all__ = ["NPG", "PPO", "Experience", "Update", "UpdateRule"]
