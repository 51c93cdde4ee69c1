"""The certificate of a sampled step: its F̂, its ĝ and its solve, against plain autograd."""

from dataclasses import replace

import numpy as np
import torch

from torchnpg._random import probe
from torchnpg.sampling import estimators
from torchnpg.sampling.estimators import Estimate, Sample
from torchnpg.sampling.parts import Parts
from torchnpg.sampling.rollouts import Batch
from torchnpg.theory.batch.links import BatchLinks
from torchnpg.theory.batch.route import BatchRoute
from torchnpg.theory.certificate import Certificate
from torchnpg.theory.given import Given
from torchnpg.theory.report import Reports

_WORK, _LEAST = 1e7, 8  # a slice has as many transitions as this many multiplications allow


@torch.enable_grad()
def of(
    parts: Parts, batch: Batch, advantages: np.ndarray, sample: Sample, own: Estimate, seed: int
) -> Certificate:
    """Call it before the parameters move. It draws no number from the run's generator.

    A batch that is small enough is checked whole, on the step's very objects. Of a larger one a
    slice goes through the same code again. The weights of eq. (14) are worked out here anew.
    """
    actor, options, rng = parts.actor, parts.settings, np.random.default_rng(seed)
    count = max(_LEAST, int(_WORK / (own.F.shape[0] + 20 * actor.layout.size)))
    weights = parts.gamma ** (batch.time - batch.time.min()).astype(float)
    weights = weights if options.weighting == "discounted" else np.ones_like(weights)
    gains = advantages - options.centre * np.average(advantages, weights=weights)
    weights, chosen = sample.mass * weights / weights.sum(), np.arange(len(weights))
    if count < len(chosen):
        chosen = np.sort(rng.choice(chosen, count, replace=False))
        share = weights[chosen].sum() / weights.sum() or 1.0
        sample = replace(
            sample,
            rows=np.arange(count),
            actions=sample.actions[chosen],
            weights=sample.weights[chosen] / share,
            gains=sample.gains[chosen],
        )
        weights, gains = weights[chosen] / share, gains[chosen]
    codes, mask = batch.codes[chosen], batch.mask[chosen]
    codes, mask = parts.seen(codes), parts.allowed(codes, mask)
    if len(chosen) < len(advantages):
        with torch.no_grad():
            network = actor.linearized(codes, parts.solving_dtype)
            policy = actor.checked(network.graph[1].detach(), mask)
            own = estimators.natural_gradient(network, policy, sample, options, rng)

    in_fisher = weights
    if own.drawn is not None:
        in_fisher = sample.mass * np.bincount(own.drawn, minlength=len(chosen)) / len(own.drawn)
    given = codes, in_fisher, batch.actions[chosen], weights * gains / (1 - parts.gamma), mask
    inputs, nu, actions, weighted, allowed = (torch.from_numpy(x).to(actor.device) for x in given)
    route = BatchRoute(
        actor.network,
        actor.features(inputs, torch.float64),
        nu,
        actions,
        weighted,
        mask=None if mask.all() else actor.actions.by_part(allowed.double()) > 0,
        output=actor.reading,
    )
    links, cg = BatchLinks(route, options.damping or 0.0, thorough=False), own.cg
    eps = torch.finfo(parts.solving_dtype).eps
    vectors = probe((1, own.F.shape[0]), actor.device, seed)
    promised = 1e-10 if cg.converged else cg.residual
    is_cut = parts.cuts_short
    found = {
        "gradient": links.gradient(Given(own.gradient(), eps)),
        "fisher": links.fisher(lambda v: Given(own.F.times(v), eps), vectors),
        "solve": links.solve(Given(cg.direction, eps), Given(route.gradient), promised, is_cut),
    }
    reports = Reports({name: replace(report, name=name) for name, report in found.items()})
    return Certificate(reports, links.figures["gradient"], links.figures["residual"])
