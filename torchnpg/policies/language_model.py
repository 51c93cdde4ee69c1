"""A causal language model as the policy of a token problem, and a small built-in transformer."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.random import probe, seeded
from torchnpg.mdp.model import MDP
from torchnpg.mdp.tokens import TokenMDP
from torchnpg.policies.neural import NeuralPolicy
from torchnpg.policies.pure_call import CASTS_NOTHING, call_pure

_PROBED_SEQUENCES = 3
_SAME_LOGITS = 1e-9  # relative


class LanguageModelPolicy(NeuralPolicy):
    """π(token | prefix) is the softmax of a causal model's logits over the problem's tokens.

    Training updates the model's trainable parameters in place. As in `NeuralPolicy`, it is run in
    float64 and in eval mode. It is given no attention mask: prefixes are padded on the right, which
    a causal model cannot see. A model that does look ahead is refused.

    Args:
        mdp: a problem from `problems.tokens`.
        model: maps `input_ids` [N, T] to logits [N, T, V], or to an object with `.logits`.
    """

    def __init__(self, mdp: MDP, model: nn.Module) -> None:
        mdp = _token_problem(mdp)
        if not isinstance(model, nn.Module):
            raise ValueError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        if not all(mdp.prompts):
            raise ValueError("a language model needs at least one token in each prompt")
        if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
            raise ValueError(
                "the model is an encoder-decoder, but a prompt and its completion are one sequence "
                "here. Wrap it in a module that splits input_ids in two, or use a causal model"
            )
        prefixes = _padded_prefixes(mdp)
        net = _NextTokenLogits(model, torch.tensor(mdp.tokens, device=mdp.device))
        longest = prefixes["last"].argsort(descending=True, stable=True)[:_PROBED_SEQUENCES]
        net.verify(prefixes["input_ids"][longest])
        super().__init__(mdp, net, prefixes)

    @property
    def model(self) -> nn.Module:
        """The language model that was given."""
        return self.net.get_submodule("model")


def transformer_policy(
    mdp: MDP, width: int = 16, depth: int = 2, heads: int = 2, seed: int = 0
) -> LanguageModelPolicy:
    """Return a small float64 transformer for a token problem, with random weights from `seed`."""
    mdp = _token_problem(mdp)
    width = check.integer(width, "width")
    depth = check.integer(depth, "depth")
    if width % check.integer(heads, "heads"):
        raise ValueError(f"width must be a multiple of heads, got {width} and {heads}")
    vocabulary = 1 + max(token for ids in (mdp.tokens, *mdp.prompts) for token in ids)
    positions = max(map(len, mdp.prompts)) + mdp.length - 1
    size = width * (2 * vocabulary + positions + 12 * depth * width)
    check.require_memory(100 * size, "the transformer")
    with seeded(seed), torch.device("cpu"):  # whose generator is the seeded one
        model = _Transformer(vocabulary, positions, width, depth, int(heads))
    return LanguageModelPolicy(mdp, model.to(mdp.device, torch.float64))


def _token_problem(mdp: MDP) -> TokenMDP:
    if not isinstance(mdp, TokenMDP):
        raise ValueError(
            "a language model needs a token problem: make it with problems.tokens, or mdp=tokens"
        )
    return mdp


def _padded_prefixes(mdp: TokenMDP) -> dict[str, Tensor]:
    """Return each state's ids [S, T], padded on the right, and the position [S] of its last one."""
    sequences = [prompt + prefix for prompt, prefix in mdp.prefixes()]
    sequences.append(mdp.prompts[0])  # for the terminal state, whose logits are not used
    longest = max(map(len, sequences))
    padded = [ids + ids[-1:] * (longest - len(ids)) for ids in sequences]
    return {
        "input_ids": torch.tensor(padded, device=mdp.device),
        "last": torch.tensor([len(ids) - 1 for ids in sequences], device=mdp.device),
    }


class _NextTokenLogits(nn.Module):
    """Maps padded prefixes to the logits [N, A] of the problem's tokens."""

    tokens: Tensor

    def __init__(self, model: nn.Module, tokens: Tensor) -> None:
        super().__init__()
        self.model: Any = model
        self.register_buffer("tokens", tokens, persistent=False)
        self.slices_output_layer = False

    def forward(self, prefixes: dict[str, Tensor]) -> Tensor:
        input_ids = prefixes["input_ids"]
        logits = self._checked_slice(input_ids) if self.slices_output_layer else None
        if logits is None:
            logits = self._whole(input_ids)
        last = prefixes["last"][:, None, None].expand(-1, 1, logits.shape[2])
        return logits.gather(1, last)[:, 0]

    def verify(self, input_ids: Tensor) -> None:
        """Refuse a model that looks ahead.

        From here on, the output layer is sliced to the chosen tokens while that changes nothing.
        """
        # A layer that starts at 0 could hide either fault until training has moved it.
        moved = [
            (p, 0.1 * probe(p.shape, p.device))
            for p in self.model.parameters()
            if p.requires_grad and not p.any()
        ]

        def logits(method: Any, ids: Tensor) -> Tensor:
            return call_pure(self, lambda: method(ids), moved).detach()

        try:
            expected = logits(self._whole, input_ids)
        except IndexError as error:
            raise ValueError(
                f"the model cannot read input_ids of length {input_ids.shape[1]} with ids up to "
                f"{input_ids.max()}: {error}. Is its vocabulary or its context too small?"
            ) from error
        if (expected == -math.inf).any():
            token = self.tokens[(expected == -math.inf).nonzero()[0, 2]]
            raise ValueError(
                f"the model gives the token {token} a logit of -inf, but the problem allows it. "
                "Leave it out of the problem's tokens, or give it a low finite logit"
            )
        check.require_finite(expected, "the model's logits")
        whole = call_pure(self, lambda: _logits_in(self.model(input_ids[:1])), moved)
        if (
            whole.shape[2] > 1
            and (whole >= 0).all()
            and _agree(whole.sum(2), torch.ones_like(whole[..., 0]))
        ):
            warnings.warn(
                "the model returns probabilities, as after a softmax, but they are taken as "
                "logits: no token can then be more than e times as likely as another. Remove the "
                "softmax",
                stacklevel=3,
            )
        total = input_ids.shape[1]
        for length in sorted({1, total // 2, total - 1} - {0, total}):
            if not _agree(logits(self._whole, input_ids[:, :length]), expected[:, :length]):
                raise ValueError(
                    f"the model looks ahead: its logits for the first {length} of {total} tokens "
                    "change when the later ones are removed. Give it a causal mask, or use a "
                    "causal model and not a bidirectional one"
                )
        try:
            self.slices_output_layer = _agree(
                logits(self._sliced, input_ids), expected, _SAME_LOGITS
            )
        except (AttributeError, TypeError, RuntimeError, NotImplementedError, IndexError):
            self.slices_output_layer = False  # it does not have Hugging Face's layout

    def _whole(self, input_ids: Tensor) -> Tensor:
        """Return the tokens' logits [N, T, A] from the model's own forward pass."""
        logits = _logits_in(self.model(input_ids))
        if not isinstance(logits, Tensor):
            raise ValueError(
                "model(input_ids) must return logits [N, T, V], or an object with .logits, got a "
                f"{type(logits).__name__}. Wrap it in a module that returns the logits alone"
            )
        if logits.ndim != 3 or logits.shape[:2] != input_ids.shape:
            raise ValueError(
                f"model(input_ids) must return logits [N, T, V] for input_ids [N, T] = "
                f"{list(input_ids.shape)}, got {list(logits.shape)}"
            )
        if logits.shape[2] <= max(self.tokens.tolist()):
            raise ValueError(
                f"tokens has the id {self.tokens.max()}, but the model has {logits.shape[2]} logits"
            )
        return logits.index_select(2, self.tokens)

    def _checked_slice(self, input_ids: Tensor) -> Tensor | None:
        """Return the sliced logits if they are still the model's own, on the row with the largest.

        A single row comes from `vmap`, which cannot compare. Its caller checks it against a batch.
        """
        logits = self._sliced(input_ids)
        if len(input_ids) > 1:
            row = int(logits.detach().abs().flatten(1).amax(1).argmax())
            whole = self._whole(input_ids[row, None])
            self.slices_output_layer = _agree(logits[row, None], whole, _SAME_LOGITS)
        return logits if self.slices_output_layer else None

    def _sliced(self, input_ids: Tensor) -> Tensor:
        """Return the same from a Hugging Face model, without computing the other tokens' logits.

        The model's own forward pass runs, so a soft cap or a scale still applies. Only its output
        layer is given no rows, and the chosen tokens' logits take the place of its result.
        """
        head = self.model.get_output_embeddings()
        if type(head) is not nn.Linear or "forward" in vars(head):
            raise TypeError("the output layer is not a plain Linear")
        hidden = []

        def take_input(_: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
            hidden.append(inputs[0])
            return inputs[0][..., :0, :]

        def give_logits(*_: Any) -> Tensor:
            bias = None if head.bias is None else head.bias[self.tokens]
            return nn.functional.linear(hidden.pop(), head.weight[self.tokens], bias)

        with (
            head.register_forward_pre_hook(take_input),
            head.register_forward_hook(give_logits, prepend=True),
        ):
            return _logits_in(self.model(input_ids))


def _logits_in(output: Any) -> Any:
    if isinstance(output, Mapping) and "logits" in output:
        return output["logits"]
    return getattr(output, "logits", output)


def _agree(logits: Tensor, expected: Tensor, tolerance: float = 1e-5) -> bool:
    if logits.shape != expected.shape:
        return False
    return bool((logits - expected).abs().max() <= tolerance * expected.abs().max())


class _Transformer(nn.Module):
    """A decoder in the style of GPT-2, with learned positions and a norm before each sublayer."""

    def __init__(self, vocabulary: int, positions: int, width: int, depth: int, heads: int) -> None:
        super().__init__()
        self.token_embedding = nn.Embedding(vocabulary, width)
        self.position_embedding = nn.Parameter(torch.randn(positions, width))
        self.blocks = nn.Sequential(*(_Block(width, heads) for _ in range(depth)))
        self.norm = nn.LayerNorm(width)
        self.head = nn.Linear(width, vocabulary)

    def forward(self, input_ids: Tensor) -> Tensor:
        x = self.token_embedding(input_ids) + self.position_embedding[: input_ids.shape[1]]
        return self.head(self.norm(self.blocks(x)))


class _Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm = nn.LayerNorm(width)
        self.query_key_value = nn.Linear(width, 3 * width)
        self.projection = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.projection(self._attend(self.attention_norm(x)))
        return x + self.mlp(x)

    def _attend(self, x: Tensor) -> Tensor:
        length = x.shape[1]
        stacked = self.query_key_value(x).unflatten(2, (3, self.heads, -1))
        query, key, value = stacked.permute(2, 0, 3, 1, 4)  # each [N, heads, T, width / heads]
        scores = query @ key.mT / math.sqrt(query.shape[-1])
        is_future = torch.ones(length, length, dtype=torch.bool, device=x.device).triu(1)
        attention = scores.masked_fill(is_future, -math.inf).softmax(-1)
        return (attention @ value).transpose(1, 2).flatten(2)


CASTS_NOTHING.update((LanguageModelPolicy, _NextTokenLogits, _Transformer, _Block))
