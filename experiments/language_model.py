"""Exact NPG on a pretrained language model: its reward against its KL, beside the exact frontier.

The model continues a prompt with a few words, and is paid for praise. Its own start is the
reference policy.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config
from torchnpg.tracking import COLOURS, Board, panels, positive, table

from .options import steps_of, taus_of, uses
from .results import GAP, Results, log_axis

_SENTIMENT = {" good": 1.0, " bad": -1.0}
_FACTORS = {" not": -1.0, " very": 2.0}
_END = "."
_WORDS = [*_SENTIMENT, *_FACTORS, _END]
_SOLVED = 1e-4  # the gap at which training stops


@uses("tau", "steps", "max_kl", "device")
def run(
    config: Config,
    folder: Path,
    model: str,
    prompt: str,
    length: int,
    trainable: str,
    taus: list[float],
) -> None:
    """Train at each τ from the largest down, each time from where the last one ended.

    `trainable` is a regular expression for the names of the parameters that are trained.
    """
    taus = sorted(taus_of(config.tau, taus), reverse=True)
    mdp, policy = _load(model, prompt, length, trainable, config.device)
    reference = policy().detach()
    results = Results(folder, "language_model")
    figure, (plane, by_step) = panels(1, 2, size=(5.6, 4.8))

    def optimum(tau: float) -> Tensor:
        return npg.solve(mdp, tau, reference=reference).log_pi

    curve_taus = np.geomspace(min(taus) / 2, 20 * max(taus), 60)
    frontier = _curve(mdp, reference, [optimum(tau) for tau in curve_taus])
    results.add("exact frontier", {"tau": curve_taus} | frontier)
    plane.plot(*frontier.values(), color="black", label="exact frontier")

    rows = []
    for index, tau in enumerate(taus):
        iterates, gaps = _train(mdp, policy, reference, tau, config)
        path = _curve(mdp, reference, iterates)
        results.add(f"tau={tau:g}", path | {"error/value": gaps})
        style = {"color": COLOURS[index % len(COLOURS)], "label": f"τ = {tau:g}"}
        plane.plot(*path.values(), ".-", linewidth=0.8, **style)
        plane.plot(*_point(mdp, reference, optimum(tau)), "o", color="black", fillstyle="none")
        by_step.plot(positive(gaps), **style)
        rows.append([tau, len(gaps) - 1, *_point(mdp, reference, iterates[-1]), gaps[-1]])
    print(table(["tau", "steps", "KL to the start", "reward", "gap"], rows))

    completions = _likeliest(mdp, policy().detach(), reference, optimum(taus[-1]))
    print(f"The likeliest completions of {prompt!r} at tau = {taus[-1]:g}\n{completions}")
    Board(folder).text("completions", completions)
    plane.set(xlabel="KL from the pretrained model", ylabel="expected reward")
    plane.set_title("Each dot is a step; circles are the optima")
    plane.legend(frameon=False)
    log_axis(by_step, "step", GAP, "The gap at each τ")
    results.finish(figure)


def sentiment(words: list[str]) -> float:
    """Return the first adjective's sentiment, negated by each "not" and doubled by each "very"."""
    factor = 1.0
    for word in words:
        if word in _SENTIMENT:
            return factor * _SENTIMENT[word]
        factor *= _FACTORS.get(word, 1.0)
    return 0.0


def _load(
    name: str, prompt: str, length: int, trainable: str, device: str
) -> tuple[npg.problems.TokenMDP, npg.LanguageModelPolicy]:
    try:
        from transformers import AutoModelForCausalLM, AutoTokenizer
    except ImportError:
        raise ValueError(
            'this experiment needs transformers. Install the extra: pip install ".[transformers]"'
        ) from None
    try:
        tokenizer: Any = AutoTokenizer.from_pretrained(name)
        model: Any = AutoModelForCausalLM.from_pretrained(name)
    except OSError as error:
        raise ValueError(f"experiment.model={name} cannot be loaded: {error}") from None
    word_of = {}
    for word in _WORDS:
        ids = tokenizer.encode(word, add_special_tokens=False)
        if len(ids) != 1:
            raise ValueError(f"{word!r} is not one token of experiment.model={name}")
        word_of[ids[0]] = word
    mdp = npg.problems.tokens(
        lambda _, completion: sentiment([word_of[token] for token in completion]),
        [tokenizer.encode(prompt)],
        list(word_of),
        length,
        eos=list(word_of)[-1],
        names=[word.strip() for word in _WORDS],
    ).to(device)
    model.to(device, torch.float64)  # or each forward pass would convert the weights again
    for parameter_name, parameter in model.named_parameters():
        parameter.requires_grad_(re.search(trainable, parameter_name) is not None)
    if not any(p.requires_grad for p in model.parameters()):
        raise ValueError(f"experiment.trainable={trainable} matches no parameter of {name}")
    return mdp, npg.LanguageModelPolicy(mdp, model)


def _train(
    mdp: npg.MDP, policy: npg.Policy, reference: Tensor, tau: float, config: Config
) -> tuple[list[Tensor], list[float]]:
    """Return log π and the gap at each step."""
    best = mdp.rho @ npg.solve(mdp, tau, reference=reference).v
    optimizer = npg.NPG(
        policy, mdp, tau, 1 / tau, "auto", config.max_kl, solver="dual", reference=reference
    )
    iterates, gaps = [], []
    for step in range(steps_of(config.steps) + 1):
        if step:
            optimizer.step()
        evaluation = optimizer.evaluate()
        iterates.append(evaluation.log_pi)
        gaps.append((best - evaluation.value).item())
        if gaps[-1] < _SOLVED:
            break
    return iterates, gaps


def _point(mdp: npg.MDP, reference: Tensor, log_pi: Tensor) -> tuple[float, float]:
    """Return a policy's KL from the reference over whole completions, and its expected reward."""
    reward, less_kl = (npg.evaluate(mdp, log_pi, tau, reference=reference).value for tau in (0, 1))
    return (reward - less_kl).item(), reward.item()


def _curve(mdp: npg.MDP, reference: Tensor, policies: list[Tensor]) -> dict[str, Any]:
    kls, rewards = zip(*(_point(mdp, reference, log_pi) for log_pi in policies), strict=True)
    return {"kl/to_reference": kls, "return/unregularized": rewards}


def _likeliest(
    mdp: npg.problems.TokenMDP, log_pi: Tensor, reference: Tensor, optimal: Tensor
) -> str:
    rows = [
        [
            mdp.describe((), x.tokens).removeprefix("| "),
            x.reward,
            mdp.probability(reference, x.prompt, x.tokens),
            x.probability,
            mdp.probability(optimal, x.prompt, x.tokens),
        ]
        for x in mdp.likeliest(log_pi, 6)
    ]
    return table(["completion", "reward", "pretrained", "trained", "optimal"], rows)
