"""A convolutional policy for any grid: images [S, 1, rows, cols] to logits [S, A]."""

from torch import Tensor, nn


class SmallCNN(nn.Module):
    def __init__(self, n_actions: int, channels: int = 4) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(1, channels, kernel_size=3, padding=1)
        self.pool = nn.AdaptiveAvgPool2d(4)
        self.head = nn.Linear(16 * channels, n_actions)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.pool(self.convolution(images).tanh()).flatten(1))
