"""`check_loss` on losses written here: right ones, and one for each mistake that people have
shipped.
"""

import dataclasses
import itertools
import random

import pytest
import torch

from torchnpg.theory import check_loss

TAU = 0.2


def leave_one_out(values):
    return values - (values.sum(0) - values) / (len(values) - 1)


def centred(values):
    return values - values.mean(0)


def standardised(values):
    return centred(values) / (values.std() + 1e-4)


def mean_of_sums(terms, mask):
    return (terms * mask).sum(1).mean()


def mean_of_means(terms, mask):
    return ((terms * mask).sum(1) / mask.sum(1)).mean()


def token_mean(terms, mask):
    return (terms * mask).sum() / mask.sum()


def micro_batches(terms, mask):
    return (token_mean(terms[:2], mask[:2]) + token_mean(terms[2:], mask[2:])) / 2


def k3(delta):
    return (-delta).exp() + delta - 1


def token_ratio(batch):
    return (batch.log_probs - batch.old_log_probs).exp()


def sequence_ratio(batch):
    return ((batch.log_probs - batch.old_log_probs) * batch.mask).sum(1, keepdim=True).exp()


def mean_ratio(batch):
    return sequence_ratio(batch) ** (1 / batch.mask.sum(1, keepdim=True))


def make(
    kl=None,
    advantage=leave_one_out,
    reduce=mean_of_sums,
    log_probs=lambda batch: batch.log_probs,
    mask=lambda batch: batch.mask,
    ratio=None,
    tau=TAU,
):
    """With no `kl`, k1 is taken from the reward. Otherwise `kl(delta, batch)` joins the loss."""

    def loss(batch):
        log_pi, counted = log_probs(batch), mask(batch)
        delta = log_pi - batch.ref_log_probs
        rewards = batch.rewards - (0 if kl else tau * (delta.detach() * counted).sum(1))
        terms = -advantage(rewards)[:, None] * (ratio(batch) if ratio else log_pi)
        return reduce(terms + tau * kl(delta, batch) if kl else terms, counted)

    return loss


def own_log_probs(shift=0, tempered=True):
    def log_probs(batch):
        start = batch.prompt_length - 1 + shift
        logits = batch.model(batch.input_ids, attention_mask=batch.attention_mask).logits
        logits = logits[:, start : start + 3] / (batch.temperature if tempered else 1)
        return logits.log_softmax(2).gather(2, batch.completion_ids[..., None])[..., 0]

    return log_probs


def returns_to_go(batch):
    penalty = TAU * (batch.log_probs.detach() - batch.ref_log_probs) * batch.mask
    to_go = batch.rewards[:, None] - penalty.flip(1).cumsum(1).flip(1)
    return -mean_of_sums((to_go - 0.4) * batch.log_probs, batch.mask)


def first_against_the_rest(batch):
    """It is unbiased only if each member is equally often first. `.item()` keeps it from vmap."""
    delta = (batch.log_probs.detach() - batch.ref_log_probs) * batch.mask
    rewards = batch.rewards - TAU * delta.sum(1)
    return -(rewards[0] - rewards[1].item()) * (batch.log_probs[0] * batch.mask[0]).sum()


def exact_token_kl(delta, batch):
    log_pi, log_ref = (
        (model(batch.input_ids).logits[:, 1:-1] / batch.temperature).log_softmax(2)
        for model in (batch.model, batch.ref_model)
    )
    return (log_pi.exp() * (log_pi - log_ref)).sum(2)


@pytest.mark.parametrize(
    ("loss", "group", "scale"),
    [
        (make(), 3, 1),
        (make(advantage=lambda r: r), 1, 1),
        (make(advantage=lambda r: r - 5), 2, 1),
        (make(advantage=centred), 4, 3 / 4),
        (make(advantage=lambda r: r - r.roll(1)), 3, 1),
        (make(log_probs=own_log_probs()), 3, 1),
        (make(log_probs=lambda batch: batch.log_probs.float()), 3, 1),
        (make(lambda delta, batch: sequence_ratio(batch) * k3(delta * batch.mask)), 3, 1),
        (returns_to_go, 3, 1),
        (first_against_the_rest, 2, 1),
    ],
)
def test_right_losses_raise_no_alarm(loss, group, scale):
    report = check_loss(loss, TAU, group, scale=scale, seed=group)
    report.assert_holds()
    assert report.unbiased and not report.findings and report.cosine == pytest.approx(1)
    expected = {"reward": scale, "kl": -TAU * scale, "token_kl": 0, "forward_kl": 0}
    assert report.terms == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("kl", "term"),
    [
        (lambda delta, _: delta, None),
        (lambda delta, _: delta**2 / 2, "token_kl"),
        (lambda delta, batch: k3(delta) * token_ratio(batch), "token_kl"),
        (exact_token_kl, "token_kl"),
        (lambda delta, _: k3(delta), "forward_kl"),
    ],
)
def test_a_kl_in_the_loss_follows_another_term(kl, term):
    report = check_loss(make(kl), TAU)
    expected = {"reward": 1, "kl": 0, "token_kl": 0, "forward_kl": 0} | (
        {term: -TAU} if term else {}
    )
    assert report.terms == pytest.approx(expected, abs=1e-12) and report.unexplained < 1e-12
    assert report.mistakes == [term or "no_kl_gradient"] and not report.unbiased
    with pytest.raises(AssertionError, match="MISTAKE"):
        report.assert_holds(allow_choices=True)


GRPO = {"advantage": standardised, "reduce": mean_of_means}
PLANTED = {
    "kl_sign": make(tau=-TAU),
    "sign": lambda batch: -make()(batch),
    "tau": make(tau=1.01 * TAU),
    "tau, token_kl": make(lambda delta, _: delta**2 / 2, centred),
    "temperature": make(log_probs=own_log_probs(tempered=False)),
    "shift": make(log_probs=own_log_probs(1)),
    "shift ": make(log_probs=own_log_probs(-1), **GRPO),
    "padding": make(mask=lambda batch: torch.ones_like(batch.mask)),
    "padding ": make(mask=lambda batch: batch.attention_mask[:, 1:-1]),
    "padding  ": lambda b: make(tau=0)(b) + TAU * k3(b.log_probs - b.ref_log_probs).mean(),
    "mask_shift": make(mask=lambda batch: torch.nn.functional.pad(batch.mask, (1, -1))),
    "mask_shift ": make(mask=lambda batch: torch.nn.functional.pad(batch.mask, (-1, 1))),
    "end_token": make(mask=lambda batch: batch.completion_ids != batch.pad_token_id),
    "micro_batches": make(reduce=micro_batches),
    "forward_kl, sequence_weight_on_token_kl": make(
        lambda delta, batch: mean_ratio(batch) * k3(delta)
    ),
    "length": make(reduce=mean_of_means),
    "token_mean": make(reduce=token_mean),
    "deviation": make(advantage=standardised),
    "deviation, forward_kl, length": make(lambda delta, _: k3(delta), **GRPO),
    "deviation, length, no_kl_gradient": make(lambda delta, _: delta, **GRPO),
    "deviation, kl_sign, length, token_kl": make(lambda delta, _: -(delta**2) / 2, **GRPO),
    "deviation, kl_sign": make(advantage=standardised, tau=-TAU),
    "unexplained": make(advantage=lambda r: r**3),
}


@pytest.mark.parametrize("names", PLANTED)
def test_each_cause_is_named_and_no_other(names):
    report = check_loss(PLANTED[names], TAU)
    assert ", ".join(sorted(finding.name for finding in report.findings)) == names.strip()
    assert set(report.choices) == {"length", "token_mean", "deviation"} & set(names.split(", "))
    with pytest.raises(AssertionError):
        report.assert_holds()
    if not report.mistakes:
        report.assert_holds(allow_choices=True)


def test_dividing_again_by_the_accumulation_steps_is_named():
    report = check_loss(lambda batch: make()(batch) / 4, TAU, scale=1)
    assert report.unbiased and report.mistakes == ["scale"]
    with pytest.raises(AssertionError, match="divided by 4 once too often"):
        report.assert_holds()


def clipped(batch):
    return token_ratio(batch).clamp(0.8, 1.2)


@pytest.mark.parametrize(
    ("loss", "names"),
    [
        (make(ratio=lambda batch: sequence_ratio(batch) / batch.mask.sum(1, keepdim=True)), []),
        (make(), ["no_importance_weight"]),
        (make(ratio=token_ratio), ["token_ratio"]),
        (make(ratio=clipped), ["token_ratio", "clipping"]),
        (make(ratio=mean_ratio), ["mean_ratio"]),
        (
            make(lambda delta, _: delta**2 / 2, ratio=token_ratio),
            ["token_ratio", "kl_without_importance_weight"],
        ),
        (make(lambda d, batch: token_ratio(batch) * k3(d), ratio=token_ratio), ["token_ratio"]),
    ],
)
def test_batches_from_an_older_policy(loss, names):
    report = check_loss(loss, TAU).off_policy
    assert [finding.name for finding in report.findings] == names
    assert report.unbiased == (not names)


def test_the_mean_and_the_variance_are_those_of_a_plain_enumeration():
    """The batches show the tree: each token's prefix, and its probability."""
    seen = {}

    def record(batch):
        key = tuple(batch.completion_ids[0].tolist())
        if torch.equal(batch.old_log_probs, batch.log_probs):
            logits = batch.model(batch.input_ids).logits[0, 1:-1].detach() / batch.temperature
            seen[key] = logits.softmax(1), int(batch.mask[0].sum()), batch.rewards[0].item()
        return -(batch.rewards[0] - batch.rewards[1]) * (batch.log_probs * batch.mask)[0].sum()

    report = check_loss(record, 0, group=2)
    prefixes = list(dict.fromkeys(ids[:t] for ids, (_, n, _) in seen.items() for t in range(n)))
    samples = []
    for ids, (pi, n, reward) in seen.items():
        score = torch.zeros(len(prefixes), 3, dtype=torch.float64)
        for t in range(n):
            score[prefixes.index(ids[:t])] = torch.eye(3)[ids[t]] - pi[t]
        samples.append((pi[range(n), ids[:n]].prod(), reward, score))
    pairs = [(p * q, (r - s) * x) for (p, r, x), (q, s, _) in itertools.product(samples, repeat=2)]
    mean = sum(p * g for p, g in pairs)
    variance = sum(p * (g - mean).square().sum() for p, g in pairs)
    assert (
        len(seen) == 15
        and report.unbiased
        and report.variance == pytest.approx(variance.item(), 1e-12)
    )
    assert report.relative_variance == pytest.approx(float(variance / mean.norm() ** 2), 1e-12)


def test_the_end_point_is_not_told_by_the_direction():
    def end(loss, **options):
        return check_loss(loss, TAU, group=2, **options).end

    right, bent = end(make()), end(make(reduce=mean_of_means))
    assert right.settled and right.gap < 1e-9 and bent.settled and bent.gap < 1e-9
    forward, none = end(make(lambda delta, _: k3(delta))), end(make(lambda delta, _: delta))
    assert forward.settled and 0.01 < forward.gap < 0.5
    assert none.settled and none.gap > 1 and none.reward > 0.9  # the best completion alone
    report = check_loss(make(), TAU, group=2, max_steps=2)
    assert not report.end.settled and "NOT settled" in str(report)


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda b: make()(b) * torch.rand(()), {}, "is random"),
        (lambda b: make()(b) * random.random(), {}, "is random"),
        (lambda b: b.rewards.mean(), {}, "ignores the log-probabilities"),
        (lambda b: b.log_probs.sum().item(), {"group": 1}, "ignores the log-probabilities"),
        (lambda b: b.log_probs, {}, r"one scalar tensor to minimise, got shape \[3, 3\]"),
        (make(advantage=lambda r: centred(r) / r.std()), {}, "NaN or inf for the group"),
        (lambda b: b.model(b.completion_ids).logits.sum(), {}, "begin with the prompt"),
        (make(), {"group": 16}, "too many to enumerate"),
        (returns_to_go, {"length": 50}, "too many completions"),
        (first_against_the_rest, {"group": 5}, "depends on the order"),
    ],
)
def test_a_loss_that_cannot_be_checked_is_refused(loss, options, message):
    state = torch.get_rng_state(), random.getstate()
    with pytest.raises(ValueError, match=message):
        check_loss(loss, TAU, **options)
    assert torch.equal(state[0], torch.get_rng_state()) and state[1] == random.getstate()


def whitened_returns_to_go(batch):
    """This is REINFORCE++: the advantages are standardised over all tokens."""
    penalty = TAU * (batch.log_probs.detach() - batch.ref_log_probs) * batch.mask
    to_go = batch.rewards[:, None] - penalty.flip(1).cumsum(1).flip(1)
    to_go = to_go - token_mean(to_go, batch.mask)
    advantages = to_go / (token_mean(to_go**2, batch.mask) + 1e-8).sqrt()
    return -token_mean(advantages * batch.log_probs, batch.mask)


def with_batch(loss, **changes):
    return lambda batch: loss(
        dataclasses.replace(batch, **{k: f(batch) for k, f in changes.items()})
    )


GRPO = {"advantage": standardised, "reduce": mean_of_means}


@pytest.mark.parametrize("group", [2, 3])
@pytest.mark.parametrize(
    ("loss", "choices"),
    [
        (make(**GRPO), ["length", "deviation"]),
        (make(log_probs=own_log_probs(), **GRPO), ["length", "deviation"]),
        (make(log_probs=own_log_probs(), reduce=mean_of_means), ["length"]),
        (make(advantage=lambda r: r - r.roll(1), reduce=token_mean), ["token_mean"]),
        (whitened_returns_to_go, ["token_mean", "deviation"]),
    ],
)
def test_choices_alone_are_no_mistake(loss, choices, group):
    report = check_loss(loss, TAU, group, seed=group)
    assert report.choices == choices and not report.mistakes


def paid_for_length(batch):
    return batch.rewards + batch.mask.sum(1)


def shifted_reference(batch):
    logits = batch.ref_model(batch.input_ids).logits[:, batch.prompt_length :] / batch.temperature
    return logits.log_softmax(2).gather(2, batch.completion_ids[..., None])[..., 0]


@pytest.mark.parametrize(
    ("loss", "mistakes"),
    [
        (with_batch(make(reduce=mean_of_means), rewards=paid_for_length), ["unexplained"]),
        (with_batch(make(**GRPO), rewards=paid_for_length), ["unexplained"]),
        (make(ratio=lambda batch: batch.log_probs.exp(), **GRPO), ["unexplained"]),
        (make(advantage=lambda r: r / (r.std() + 1e-4)), ["uncentred"]),
        (make(tau=10 * TAU, **GRPO), ["tau"]),
        (make(lambda delta, _: k3(delta), tau=10 * TAU, **GRPO), ["forward_kl", "tau"]),
        (make(lambda delta, _: delta**2 / 2, lambda r: -leave_one_out(r)), ["sign", "token_kl"]),
        (with_batch(make(), ref_log_probs=shifted_reference), ["shift"]),
    ],
)
def test_a_choice_hides_no_mistake(loss, mistakes):
    assert check_loss(loss, TAU).mistakes == mistakes


def clipped_on_the_wrong_side(batch):
    ratio, advantages = token_ratio(batch), leave_one_out(batch.rewards)[:, None]
    objective = torch.maximum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
    return -mean_of_sums(objective, batch.mask)


def weighted(weight):
    return make(ratio=lambda batch: weight(batch).detach() * batch.log_probs, tau=0)


@pytest.mark.parametrize(
    ("loss", "mistake"),
    [
        (clipped_on_the_wrong_side, "clip_side"),
        (weighted(lambda batch: 1 / token_ratio(batch)), "inverted_ratio"),
        (weighted(lambda batch: token_ratio(batch).prod(1, keepdim=True)), "padding"),
        (weighted(lambda batch: token_ratio(batch) ** 2), "unexplained"),
    ],
)
def test_a_wrong_importance_weight_is_no_choice(loss, mistake):
    report = check_loss(loss, 0)
    assert report.unbiased and report.off_policy.mistakes == [mistake]


def test_the_stand_in_model_is_called_as_a_hugging_face_model_is():
    def loss(batch):
        positions = batch.attention_mask.cumsum(1) - 1
        output = batch.model(input_ids=batch.input_ids, position_ids=positions, return_dict=True)
        logits = output["logits"][:, batch.prompt_length - 1 : -1] / batch.temperature
        log_probs = logits.log_softmax(2).gather(2, batch.completion_ids[..., None])[..., 0]
        return -(batch.rewards[:, None] * log_probs * batch.mask).sum()

    assert check_loss(loss, tau=0.0).unbiased
