"""The former name of `BatchOracle`."""

from torchnpg.theory.checks.batch_oracle import BatchOracle as BatchRoute

__all__ = ["BatchRoute"]
