"""What the checker and the diagnoses need from an oracle."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

from torch import Tensor

Product = Callable[[Tensor], Tensor]


class Oracle(ABC):
    """The right gradient and Fisher matrix, and the wrong ones that common mistakes would give.

    An oracle must share no formula with the code under test. Vectors are flat and in float64.
    """

    gradient_source: ClassVar[str]  # how a report names the origin of `gradient`
    resemblance: ClassVar[float]  # the relative distance within which a mistake explains a vector

    @property
    @abstractmethod
    def leaves(self) -> Sequence[Tensor]:
        """The parameters that are differentiated."""

    @property
    @abstractmethod
    def gradient(self) -> Tensor:
        """The policy gradient, [P]."""

    @abstractmethod
    def fisher_times(self, vector: Tensor) -> Tensor:
        """Return F v."""

    @abstractmethod
    def wrong_fishers(self) -> Iterator[tuple[str, Product]]:
        """Yield the description of each common mistake in F, with the product that it gives."""

    @abstractmethod
    def wrong_factors(self) -> Iterator[tuple[str, float]]:
        """Yield the description of each mistake that scales a result, with its factor."""

    @abstractmethod
    def wrong_gradients(self, g: Tensor) -> Iterator[tuple[str, Tensor]]:
        """Yield the description of each common mistake in g, with the gradient that it gives.

        A mistake that has a parameter takes the value that best explains `g`.
        """

    @property
    def baseline_gradient(self) -> Tensor | None:
        """The change of the gradient if 1 is added to every advantage, unless that is always 0."""
        return None

    @property
    def names(self) -> list[str]:
        """The name of each parameter, or an empty list if they have none."""
        return []

    @property
    def sizes(self) -> list[int]:
        return [p.numel() for p in self.leaves]
