"""`check_loss`: the entry point that checks a language-model loss, and its report."""

import math
import textwrap
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import tracked
from torchnpg.checkers.losses.batches import PROMPTS, Layout
from torchnpg.checkers.losses.diagnosis import Diagnosis
from torchnpg.checkers.losses.expectation import (
    PRECISION,
    Loss,
    LossGradients,
    is_close,
    require_enumerable,
)
from torchnpg.checkers.losses.oracle import (
    ENTROPIES,
    fit_terms,
    log_policy,
    model_of,
    term_gradients,
)
from torchnpg.checkers.losses.plumbing import overflow_at_padding
from torchnpg.checkers.losses.probe import NAMES, Finding
from torchnpg.checkers.losses.training import EndPoint, train
from torchnpg.checkers.losses.tree import Scenario, Tree

_MOST_COMPLETIONS = 1000
_LOOSEST = 0.03
_NEVER_COVERED = (
    "top-k or top-p sampling, a sampler whose log-probabilities differ from the trainer's, the "
    "training of a critic, the optimizer, and how much any of it matters at scale"
)


@tracked
def check_loss(
    loss: Loss,
    tau: float,
    group: int = 3,
    *,
    scale: float | None = None,
    temperature: float = 0.7,
    drift: float = 0.2,
    tokens: int = 3,
    length: int = 3,
    seed: int = 0,
    max_steps: int = 200,
    entropy: float = 0.0,
    prompts: int = 1,
    tools: bool = False,
    tolerance: float = PRECISION,
) -> "LossReport":
    """Compare a loss's exact expected gradient with that of E[reward] − τ·KL(π ‖ π_ref).

    The loss is called on every group of completions of a tiny random language model, and its
    gradients are weighted by the groups' probabilities. So there is no sampling error.

    Args:
        loss: maps a `LossBatch` to a scalar to minimise. It must be deterministic.
        tau: the weight of the KL that the loss is meant to have.
        group: the number of completions in a batch.
        scale: the multiple of the true gradient that it is meant to give. By default any will do.
        temperature: the sampling temperature. It matters only if the loss calls `batch.model`.
        drift: the standard deviation of an older policy's logits around the present ones, for
            `report.off_policy`.
        tokens, length, seed: the vocabulary, whose token 0 ends a completion, the most tokens in
            a completion, and the seed of the logits and rewards.
        max_steps: the most steps of training for `report.end`.
        entropy: the weight of the entropy bonus that the loss is meant to have.
        prompts: the number of prompts in a batch, up to 4. Their groups follow each other.
        tools: also try completions that hold a tool's output, where `batch.action_mask` is 0.
        tolerance: the relative error that counts as rounding. For bfloat16, give 0.02.
    """
    if not callable(loss):
        raise ValueError(f"loss must be a function of a batch, got {loss!r}")
    tau = check.nonnegative(tau, "tau")
    group = check.integer(group, "group")
    scale = None if scale is None else check.positive(scale, "scale")
    drift = check.positive(drift, "drift")
    tokens = check.integer(tokens, "tokens", 3)
    length = check.integer(length, "length", 3)
    max_steps = check.integer(max_steps, "max_steps")
    entropy = check.nonnegative(entropy, "entropy")
    layout = Layout(check.integer(prompts, "prompts"), bool(tools))
    if layout.prompts > len(PROMPTS):
        raise ValueError(f"prompts must be at most {len(PROMPTS)}, got {prompts}")
    if not check.positive(tolerance, "tolerance") <= _LOOSEST:
        raise ValueError(f"tolerance must be at most {_LOOSEST}, or real mistakes would pass")
    if length > 20 or 2 * (tokens - 1) ** length > _MOST_COMPLETIONS:
        raise ValueError(
            f"{tokens} tokens and length {length} give too many completions to enumerate. Use "
            "fewer tokens or a shorter length"
        )
    tree = Tree(tokens, length)
    require_enumerable(len(tree.completions), group, is_ordered=False)
    seed = check.integer(seed, "seed", 0)
    scenario = tree.random_scenario(seed, check.positive(temperature, "temperature"))
    scenario = replace(scenario, critic_tau=tau)
    gradients = LossGradients(loss, tree, group, scenario, layout, tolerance)
    noise = np.random.default_rng([seed, 1]).standard_normal(tree.shape)
    older = replace(scenario, old_policy=scenario.policy + drift * torch.from_numpy(noise))
    return LossReport(gradients, scenario, older, tau, scale, max_steps, entropy)


class ExpectedGradient:
    """A loss's expected gradient beside the true one. Both are taken in the table of logits.

    Attributes:
        unbiased: whether it is the true gradient times a positive factor.
        scale: that factor, or else the length of its projection onto the true gradient.
        cosine: its cosine with the true gradient.
        variance: the trace of the covariance of one group's gradient.
        relative_variance: that, over the squared length of the expected gradient.
        terms: its coefficients on the gradients of "reward", "kl", "token_kl" and "forward_kl",
            and on that of "token_entropy" or "entropy" if it has such a bonus.
        unexplained: the share of its length that those terms leave over.
        effective_tau: the total weight of the KL terms relative to the reward's, or NaN if the
            reward has none. It is exact only if nothing is `unexplained`.
        findings: the causes of a bias, each a `Finding`.
    """

    findings: list[Finding]
    _lost_terms: tuple[str, ...] = ()  # those that are meant, but too small to be checked

    def __init__(
        self, gradients: LossGradients, scenario: Scenario, tau: float, entropy: float
    ) -> None:
        tolerance = gradients.tolerance
        moments = gradients.moments(scenario)
        size = moments.mean.norm().item()
        if size == 0 and moments.variance == 0:
            raise ValueError(
                "the loss ignores the log-probabilities: its gradient is 0 for every group. It "
                "must depend on batch.log_probs or on batch.model, with no .detach() or .item() "
                "on the way"
            )
        is_zero = size <= tolerance * math.sqrt(moments.variance)
        mean = torch.zeros_like(moments.mean) if is_zero else moments.mean
        terms = term_gradients(gradients.tree, scenario)
        self._fit = fit_terms(mean, terms, tolerance)
        bonus = ENTROPIES[ENTROPIES[1] in self._fit.terms]  # Either kind will do.
        true = terms["reward"] - tau * terms["kl"] + entropy * terms[bonus]
        meant = {"KL": tau * terms["kl"].norm(), "entropy": entropy * terms[bonus].norm()}
        least = 2 * tolerance * true.norm()
        self._lost_terms = tuple(name for name, length in meant.items() if 0 < length < least)

        self.scale = ((mean * true).sum() / true.square().sum()).item()
        self.unbiased = self.scale > 0 and is_close(mean, self.scale * true, tolerance)
        self.cosine = (
            0.0 if is_zero else max(-1.0, min(self.scale * true.norm().item() / size, 1.0))
        )
        self.variance = moments.variance
        self.relative_variance = math.inf if is_zero else moments.variance / size**2
        self.terms = self._fit.terms
        self.unexplained = self._fit.unexplained
        reward = self.terms["reward"]
        self.effective_tau = self._fit.kl_weight / reward if reward else math.nan

    @property
    def mistakes(self) -> list[str]:
        """The names of the findings that are mistakes."""
        return [finding.name for finding in self.findings if not finding.is_choice]

    @property
    def choices(self) -> list[str]:
        """The names of the findings that are deliberate trade-offs."""
        return [finding.name for finding in self.findings if finding.is_choice]

    def __repr__(self) -> str:
        causes = "".join(f", {finding.name}" for finding in self.findings)
        verdict = "unbiased" if self.unbiased else "biased"
        return f"{type(self).__name__}({verdict}, cosine {self.cosine:.4f}{causes})"

    def _verdict(self) -> str:
        if self.unbiased:
            return f"unbiased: {self.scale:.4g} times the true gradient"
        return f"BIASED: its cosine with the true gradient is {self.cosine:.4f}"

    def _finding_rows(self) -> list[tuple[str, str]]:
        return [("choice" if x.is_choice else "MISTAKE", x.text) for x in self.findings]


class OffPolicyReport(ExpectedGradient):
    """The expected gradient on batches that an older policy drew, against the present true one."""

    def __init__(self, fresh: "LossReport", diagnosis: Diagnosis, older: Scenario) -> None:
        super().__init__(diagnosis.gradients, older, diagnosis.tau, diagnosis.entropy)
        # A clip that this drift does not reach may still be on the wrong side.
        self.findings = [x for x in diagnosis.off_policy() if not (self.unbiased and x.is_choice)]
        if self.unbiased or self.findings or fresh.findings:
            return
        if "token_entropy" in fresh.terms:
            text = "The entropy bonus is an average over the older policy's prefixes."
            self.findings.append(Finding("old_entropy", text, is_choice=True))
        else:
            text = "It is biased on an older policy's batches, for no cause known here."
            self.findings.append(Finding("unexplained", text))


class LossReport(ExpectedGradient):
    """What `check_loss` found on fresh batches.

    Printing it also computes `off_policy` and `end`. Its `mdp` and `reference` are the random tree
    and log π_ref [S, A], for use with the rest of the library.
    """

    def __init__(
        self,
        gradients: LossGradients,
        scenario: Scenario,
        older: Scenario,
        tau: float,
        scale: float | None,
        max_steps: int,
        entropy: float,
    ) -> None:
        super().__init__(gradients, scenario, tau, entropy)
        self._diagnosis = Diagnosis(gradients, scenario, tau, entropy)
        self.mdp = model_of(gradients.tree, scenario)
        self.reference = log_policy(gradients.tree, scenario.reference)
        self._older = older
        self._max_steps = max_steps
        self.findings = self._diagnosis.on_policy(self._fit, self.unbiased)
        if not self.mistakes:
            self.findings += self._overflow
        if scale is not None:
            self.findings += self._wrong_scale(scale)

    @cached_property
    def off_policy(self) -> OffPolicyReport:
        """The check on batches from an older policy, where importance weights and clipping act."""
        return OffPolicyReport(self, self._diagnosis, self._older)

    @cached_property
    def end(self) -> EndPoint:
        """Where training with this loss ends. It takes one enumeration for each step."""
        diagnosis = self._diagnosis
        return train(diagnosis.gradients, diagnosis.with_critic, diagnosis.tau, self._max_steps)

    @cached_property
    def _overflow(self) -> list[Finding]:
        """It is no cause of the measured bias, so `findings` lists it only if no mistake is."""
        return list(overflow_at_padding(self._diagnosis))

    def assert_holds(
        self, *, allow_choices: bool = False, off_policy: bool = False, accept: Collection[str] = ()
    ) -> None:
        """Raise an AssertionError unless the expected gradient is the true one.

        If the loss reads `old_log_probs`, a mistake in how it uses them fails too.

        Args:
            allow_choices: pass a loss whose bias has only deliberate trade-offs as its causes.
            off_policy: also require the true gradient on batches that an older policy drew.
            accept: the names of findings to let pass. One that is "unexplained", or that hides
                others, cannot be accepted.
        """
        __tracebackhide__ = True  # pytest then shows the caller's line
        accept = [accept] if isinstance(accept, str) else accept
        for name in accept:
            check.one_of(name, "a finding to accept", NAMES)
        rows = self._rows()
        findings = [*self.findings, *self._overflow]
        is_hidden = any(finding.hides_others for finding in findings)
        uses_old = self._diagnosis.reads_old_policy or self._diagnosis.has_constant_ratio
        if off_policy or (uses_old and not is_hidden):
            rows += self._off_policy_rows()
            findings += [x for x in self.off_policy.findings if off_policy or _misuses_ratio(x)]
        failures = [
            x.name
            for x in findings
            if not (allow_choices and x.is_choice) and (x.name not in accept or x.hides_others)
        ]
        if failures:
            text = ", ".join(dict.fromkeys(failures))
            if hiding := sorted({*failures} & {*accept}):
                text += f". {hiding[0]} cannot be accepted, since it hides the rest of the loss"
            raise AssertionError(self._text([*rows, ("fails for", text)]))

    def __str__(self) -> str:
        return self._text(
            [*self._rows(), *self._off_policy_rows(), ("end point", self._end_point_text())]
        )

    def _wrong_scale(self, scale: float) -> list[Finding]:
        """Return a finding unless the reward's coefficient is the declared `scale`."""
        if self.unexplained > self._diagnosis.tolerance or self.terms["reward"] <= 0:
            text = "The scale cannot be checked, as the gradient is no multiple of the reward's."
            return [Finding("scale", text)]
        ratio = scale / self.terms["reward"]
        if math.isclose(ratio, 1, rel_tol=10 * self._diagnosis.tolerance):
            return []
        text = f"Its scale is {self.terms['reward']:.4g}, not {scale:g}."
        if math.isclose(ratio, round(ratio), rel_tol=10 * self._diagnosis.tolerance):
            text += (
                f" It is divided by {round(ratio)} once too often, as when a loss that already has "
                "the whole batch's count is divided again by the number of accumulation steps."
            )
        return [Finding("scale", text)]

    def _rows(self) -> list[tuple[str, str]]:
        """Return the report's rows on fresh batches, each as a heading and a text."""
        terms = " ".join(f"{value:+.4g} {name}" for name, value in self.terms.items() if value)
        follows = terms or "nothing: its expected gradient is 0"
        if self.unexplained > self._diagnosis.tolerance:
            follows += f", but {self.unexplained:.1%} of its length is none of the terms"
        elif not math.isnan(self.effective_tau):
            follows += f", so its effective tau is {self.effective_tau:.4g}"
        variance = f"{self.variance:.4g}, or {self.relative_variance:.3g} times its squared mean"
        rows = [("gradient", self._verdict()), ("follows", follows), ("variance", variance)]
        if self.unbiased and self.scale < 0.51 and "scale" not in self.mistakes:
            note = (
                "A constant factor changes only the step size. If it is not meant, look for a "
                "second division by the number of accumulation steps, and pass scale= to check it."
            )
            rows.append(("note", note))
        rows += self._finding_rows()
        rows += [("MISTAKE", x.text) for x in self._overflow if x not in self.findings]
        if not self.unbiased and self.cosine > 0.9998 and self._diagnosis.tolerance == PRECISION:
            rows.append(
                ("note", "The bias is small. If the loss uses bfloat16, give tolerance=0.02.")
            )
        if self.choices and not self.unbiased:
            price = (
                f"{self.unexplained:.1%} of the gradient follows no objective. A biased gradient "
                "can still end at the optimum: see report.end"
            )
            rows.append(("price", price))
        return rows

    def _off_policy_rows(self) -> list[tuple[str, str]]:
        verdict = f"on batches from an older policy it is {self.off_policy._verdict()}"
        return [("off-policy", verdict), *self.off_policy._finding_rows()]

    def _end_point_text(self) -> str:
        end = self.end
        gap = "under 1e-9" if end.gap < 1e-9 else f"{100 * end.gap:.3g}%"
        place = f"{gap} of the reference's gap left, reward {end.reward:.4g} and KL {end.kl:.4g}"
        if end.settled:
            return f"training from the reference settles with {place}"
        return f"training had NOT settled after max_steps = {end.steps}. It then had {place}"

    def _text(self, rows: list[tuple[str, str]]) -> str:
        gradients = self._diagnosis.gradients
        kind = "ordered groups" if gradients.is_ordered else "unordered groups"
        lines = [
            f"The exact expectation over {len(gradients.groups):,} {kind} of {gradients.size}, "
            f"from {len(gradients.tree.completions)} completions, at tau = {self._diagnosis.tau:g}"
        ]
        layout = gradients.layout
        options = {
            "several prompts in a batch (prompts=2)": layout.prompts > 1,
            "a tool's output (tools=True)": layout.tools,
        }
        left_out = [what for what, is_covered in options.items() if not is_covered]
        if gradients.tolerance > PRECISION:
            left_out.append(f"a bias below {gradients.tolerance:.1%}")
        left_out += [f"the {name} term, which is within the tolerance" for name in self._lost_terms]
        if "deviation" in self.choices and (self._diagnosis.tau or self._diagnosis.entropy):
            left_out.append("a factor of up to 3 in the weight of the KL or the entropy")
        for key, text in [*rows, ("not covered", ", ".join([*left_out, _NEVER_COVERED]))]:
            first = f"  {key:<12}"
            lines += textwrap.wrap(text, 100, initial_indent=first, subsequent_indent=" " * 14)
        return "\n".join(lines)


def _misuses_ratio(finding: Finding) -> bool:
    """Return whether an off-policy finding fails by default. Having no ratio at all does not."""
    return not finding.is_choice and finding.name != "no_importance_weight"
