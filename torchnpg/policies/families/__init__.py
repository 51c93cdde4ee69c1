"""Families of action distributions. Each file holds one, with its head, its sampling and its F."""

from torchnpg.policies.families.base import FAMILIES, Factored, Family, find_head
from torchnpg.policies.families.bernoulli import Bernoulli
from torchnpg.policies.families.beta import Beta
from torchnpg.policies.families.categorical import Categorical, padded
from torchnpg.policies.families.head import Head
from torchnpg.policies.families.multivariate_normal import MultivariateNormal
from torchnpg.policies.families.normal import Normal

__all__ = [
    "FAMILIES",
    "Bernoulli",
    "Beta",
    "Categorical",
    "Factored",
    "Family",
    "Head",
    "MultivariateNormal",
    "Normal",
    "find_head",
    "padded",
]

BUILT_IN = frozenset(FAMILIES.values())  # A user's own families are added to `FAMILIES` later.
