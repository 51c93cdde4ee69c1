"""`check_loss` on what people really run: clipping, entropy, GAE, prompts, tools and packing."""

import pytest
import torch
from test_losses import (
    TAU,
    centred,
    k3,
    leave_one_out,
    make,
    mean_of_means,
    mean_of_sums,
    mean_ratio,
    sequence_ratio,
    standardised,
    token_mean,
    token_ratio,
    with_batch,
)
from torch.nn.functional import pad

from torchnpg.theory import check_loss


def names(report):
    return [finding.name for finding in report.findings]


def clipped(gain, advantage=leave_one_out, reduce=mean_of_sums, ratio=token_ratio):
    def loss(batch):
        return -reduce(gain(ratio(batch), advantage(batch.rewards)[:, None], batch), batch.mask)

    return loss


def ppo(ratio, A, batch, low=0.8, high=1.28):
    return torch.minimum(ratio * A, ratio.clamp(low, high) * A)


def dual_clip(ratio, A, batch):
    return torch.where(A < 0, torch.maximum(ppo(ratio, A, batch), 3 * A), ppo(ratio, A, batch))


GRPO = {"advantage": standardised, "reduce": mean_of_means}
RIGHT_CLIPS = {
    "PPO": clipped(ppo),
    "GRPO": clipped(ppo, **GRPO),
    "dual clip": clipped(dual_clip, standardised, token_mean),
    "GSPO": clipped(lambda *x: ppo(*x, 1 - 3e-4, 1 + 4e-4), ratio=mean_ratio, **GRPO),
    "CISPO": clipped(lambda ratio, A, b: ratio.clamp(max=2).detach() * A * b.log_probs),
    "masked": clipped(lambda ratio, A, b: ratio * A * ((ratio > 0.5) & (ratio < 2))),
    "sequence": clipped(
        lambda ratio, A, b: ppo(ratio, A, b) / b.mask.sum(1, True), ratio=sequence_ratio
    ),
}


@pytest.mark.parametrize("name", RIGHT_CLIPS)
def test_a_right_clip_is_a_choice(name):
    report = check_loss(RIGHT_CLIPS[name], 0)
    report.assert_holds(allow_choices=True, off_policy=True)
    assert "clipping" in report.off_policy.choices
    if report.unbiased:
        report.assert_holds()


def to_reference(batch):
    return ((batch.log_probs - batch.ref_log_probs) * batch.mask).exp()


@pytest.mark.parametrize(
    "loss, mistake",
    [
        (clipped(lambda ratio, A, _: torch.minimum(ratio, ratio.clamp(0.8, 1.2)) * A), "clip_side"),
        (
            clipped(lambda ratio, A, _: torch.maximum(ratio * A, ratio.clamp(0.8, 1.2) * A)),
            "clip_side",
        ),
        (clipped(lambda ratio, A, _: ratio.clamp(max=6) * A, **GRPO), "clip_side"),
        (clipped(lambda ratio, A, _: ratio * A, ratio=to_reference, **GRPO), "reference_ratio"),
        (clipped(lambda ratio, A, b: ratio.clamp(max=2) * A * b.log_probs), "weight_not_detached"),
        (
            clipped(lambda ratio, A, b: ratio.clamp(max=2) * A * b.log_probs, **GRPO),
            "weight_not_detached",
        ),
        (clipped(lambda ratio, A, b: ratio * A * (ratio.roll(1, 0) < 1.5)), "unexplained"),
        (clipped(ppo, lambda r: (r - r.min()) / (r.std() + 1e-4)), "unexplained"),
        (clipped(ppo, lambda r: centred(r) / (r.max() - r.min() + 1e-4)), "unexplained"),
        (make(lambda delta, batch: sequence_ratio(batch) * k3(delta)), "padding"),
    ],
)
def test_a_wrong_loss_fails_even_if_choices_are_allowed(loss, mistake):
    tau = TAU if mistake == "padding" else 0
    with pytest.raises(AssertionError, match=f"fails for +{mistake}\n"):
        check_loss(loss, tau).assert_holds(allow_choices=True)


def with_bonus(bonus, **options):
    reduce = options.get("reduce", mean_of_sums)
    return lambda batch: make(**options)(batch) - reduce(bonus(batch), batch.mask)


def own_entropies(batch):
    log_pi = (batch.model(batch.input_ids).logits[:, 1:-1] / batch.temperature).log_softmax(2)
    return -(log_pi.exp() * log_pi).sum(2)


@pytest.mark.parametrize("options, choices", [({}, []), (GRPO, ["length", "deviation"])])
@pytest.mark.parametrize(
    "bonus, found",
    [
        (lambda batch: 0.05 * batch.entropies, []),
        (lambda batch: 0.05 * own_entropies(batch), []),
        (lambda batch: 0.05 * batch.entropies.detach(), ["no_entropy_gradient"]),
        (lambda batch: -0.05 * batch.entropies, ["entropy_sign"]),
        (lambda batch: 0.5 * batch.entropies, ["entropy_weight"]),
    ],
)
def test_an_entropy_bonus(bonus, found, options, choices):
    assert names(check_loss(with_bonus(bonus, **options), TAU, entropy=0.05)) == choices + found


def test_a_bonus_may_be_in_the_reward_or_undeclared():
    def paid(batch):
        return batch.rewards - 0.05 * (batch.log_probs.detach() * batch.mask).sum(1)

    check_loss(with_batch(make(), rewards=paid), TAU, entropy=0.05).assert_holds()
    report = check_loss(with_bonus(lambda batch: 0.05 * batch.entropies, ratio=token_ratio), TAU)
    assert names(report) == ["entropy_bonus"]
    assert report.terms["token_entropy"] == pytest.approx(0.05)
    report.assert_holds(allow_choices=True)


def whitened(advantages, mask):
    advantages = advantages - token_mean(advantages, mask)
    return advantages / (token_mean(advantages**2, mask) + 1e-8).sqrt()


def gae(lam, whiten=False, values=lambda batch: batch.values * batch.mask):
    def loss(batch):
        mask, V = batch.mask, values(batch)
        rewards = -TAU * (batch.old_log_probs - batch.ref_log_probs) * mask
        rewards = rewards + batch.rewards[:, None] * (mask - pad(mask[:, 1:], (0, 1)))
        errors = (rewards + pad(V[:, 1:], (0, 1)) - V) * mask
        A = sum(lam**k * pad(errors[:, k:], (0, k)) for k in range(3))
        gain = ppo(token_ratio(batch), whitened(A, mask) if whiten else A, batch)
        return -(token_mean if whiten else mean_of_sums)(gain, mask)

    return loss


@pytest.mark.parametrize(
    "loss, found",
    [
        (gae(1.0), []),
        (gae(0.95), ["gae"]),
        (gae(0.0), ["gae"]),
        (gae(1.0, whiten=True), ["token_mean", "deviation"]),
        (gae(0.95, whiten=True), ["token_mean", "deviation", "gae"]),
        (gae(0.95, values=lambda batch: 0 * batch.mask), ["gae"]),
    ],
)
def test_gae_holds_or_is_a_choice(loss, found):
    report = check_loss(loss, TAU)
    assert names(report) == found
    report.assert_holds(allow_choices=True)


def test_gae_has_a_price_only_with_an_inexact_critic():
    report = check_loss(gae(0.5), TAU)
    assert report.unbiased
    assert "lambda = 0.5" in report.findings[0].text
    assert "cosine of 0." in report.findings[0].text


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(
    "values", [lambda b: b.values, lambda b: pad(b.values[:, 1:] * b.mask[:, 1:], (0, 1))]
)
def test_values_that_are_unmasked_or_shifted_are_refused(values, whiten):
    assert "unexplained" in check_loss(gae(0.95, whiten, values), TAU).mistakes


def within_prompts(advantage):
    return lambda rewards: advantage(rewards.view(-1, 3).T).T.flatten()


def standardised_columns(x):
    return centred(x) / (x.std(0) + 1e-4)


def over_the_batch(rewards):
    return within_prompts(centred)(rewards) / (rewards.std() + 1e-4)


@pytest.mark.parametrize(
    "loss, found",
    [
        (make(advantage=within_prompts(leave_one_out)), []),
        (
            make(advantage=within_prompts(standardised_columns), reduce=token_mean),
            ["token_mean", "deviation"],
        ),
        (make(advantage=centred), ["batch_mean"]),
        (make(advantage=standardised), ["deviation", "batch_mean", "batch_deviation"]),
        (make(advantage=over_the_batch), ["deviation", "batch_deviation"]),
        (make(advantage=lambda r: within_prompts(centred)(r).roll(3)), ["unexplained"]),
    ],
)
def test_several_prompts(loss, found):
    assert names(check_loss(loss, TAU, prompts=2)) == found


def chosen(batch):
    return batch.action_mask


def from_the_model(batch):
    logits = batch.model(batch.input_ids).logits[:, 1:-1] / batch.temperature
    return logits.log_softmax(2).gather(2, batch.completion_ids[..., None])[..., 0]


def divided_by_all_tokens(batch):
    return make(mask=chosen, reduce=lambda x, mask: (x * mask).sum() / batch.mask.sum())(batch)


@pytest.mark.parametrize(
    "loss, found",
    [
        (make(mask=chosen), []),
        (make(mask=chosen, log_probs=from_the_model, **GRPO), ["length", "deviation"]),
        (make(), ["tool_tokens"]),
        (
            make(mask=chosen, ratio=lambda b: sequence_ratio(b).detach() * b.log_probs),
            ["tool_tokens"],
        ),
        (divided_by_all_tokens, ["token_mean", "tool_length"]),
    ],
)
def test_a_tools_output(loss, found):
    assert names(check_loss(loss, TAU, tools=True)) == found


def packed(batch, restarts=True):
    is_real = batch.attention_mask == 1
    positions = (is_real.cumsum(1) - 1)[is_real][None] if restarts else None
    ids = batch.input_ids[is_real][None]
    logits = batch.model(ids, position_ids=positions).logits[0] / batch.temperature
    by_token = logits.log_softmax(1).gather(1, ids[0].roll(-1)[:, None])[:, 0].roll(1)
    return by_token.new_zeros(is_real.shape).masked_scatter(is_real, by_token)[:, 2:]


def test_packed_sequences_hold_if_their_positions_restart():
    check_loss(make(log_probs=packed), TAU, group=2).assert_holds()
    report = check_loss(
        make(log_probs=packed, reduce=mean_of_means, advantage=lambda r: r), TAU, group=1, prompts=2
    )
    assert names(report) == ["length"]
    with pytest.raises(ValueError, match="pass position_ids that start again at 0"):
        check_loss(make(log_probs=lambda batch: packed(batch, False)), TAU, group=2)


def in_bfloat16(loss):
    fields = ("log_probs", "old_log_probs", "ref_log_probs", "mask", "rewards")
    return with_batch(loss, **{x: lambda batch, x=x: getattr(batch, x).bfloat16() for x in fields})


def test_bfloat16_holds_at_a_stated_tolerance_and_hides_no_mistake():
    assert "give tolerance=0.02" in check_loss(in_bfloat16(make()), TAU)._rows()[-1][1]
    check_loss(in_bfloat16(make()), TAU, tolerance=0.02).assert_holds()
    check_loss(in_bfloat16(RIGHT_CLIPS["PPO"]), 0, tolerance=0.02).assert_holds()
    check_loss(in_bfloat16(RIGHT_CLIPS["GRPO"]), 0, tolerance=0.02).assert_holds(allow_choices=True)
    wrong = in_bfloat16(make(lambda delta, _: k3(delta)))
    assert "forward_kl" in check_loss(wrong, TAU, tolerance=0.02).mistakes


def test_accepted_findings_pass_and_excuse_nothing_else():
    accept = ["forward_kl", "length", "deviation"]

    def kl(delta, batch):
        return k3(delta * batch.mask)

    check_loss(make(kl, **GRPO), TAU).assert_holds(accept=accept)
    for loss, failure in {
        make(lambda delta, _: k3(delta), **GRPO): "padding",
        make(kl, lambda r: standardised(r**2), mean_of_means): "unexplained",
    }.items():
        with pytest.raises(AssertionError, match=f"fails for +{failure}\n"):
            check_loss(loss, TAU).assert_holds(accept=accept)
    report = check_loss(make(mask=lambda batch: torch.ones_like(batch.mask)), TAU)
    with pytest.raises(AssertionError, match="padding cannot be accepted"):
        report.assert_holds(accept=["padding"])
    with pytest.raises(ValueError, match="a finding to accept must be one of"):
        report.assert_holds(accept=["unexplained"])


def test_a_report_says_what_it_did_not_cover():
    plain = " ".join(str(check_loss(make(), TAU, 2, max_steps=1)).split())
    assert "not covered several prompts in a batch (prompts=2), a tool's output" in plain
    with_tools = str(check_loss(make(mask=chosen), TAU, 2, max_steps=1, tools=True))
    assert "tools=True" not in with_tools
    assert "top-k" in with_tools


def test_a_loss_that_calls_backward_is_told_so():
    def loss(batch):
        value = make()(batch)
        value.backward()
        return value

    with pytest.raises(ValueError, match=r"calls backward\(\)"):
        check_loss(loss, TAU)


@pytest.mark.parametrize("lam", [95.0, 1.5, -0.95])
def test_gae_with_a_senseless_lambda_is_refused_though_exact_values_hide_it(lam):
    report = check_loss(gae(lam), TAU)
    assert (report.unbiased, report.mistakes) == (True, ["unexplained"])


@pytest.mark.parametrize("bounds", [(1.2, 0.8), (-0.2, 0.2)])
def test_a_clip_that_leaves_a_constant_weight_is_refused(bounds):
    loss = clipped(lambda ratio, A, b: ratio.clamp(*bounds).detach() * A * b.log_probs)
    with pytest.raises(AssertionError, match=r"fails for   (constant_ratio|unexplained)"):
        check_loss(loss, 0).assert_holds(allow_choices=True)


def test_a_clamp_with_no_minimum_is_told_from_ppo():
    report = check_loss(clipped(lambda ratio, A, _: ratio.clamp(0.8, 1.2) * A), 0)
    assert "not PPO's clip" in report.off_policy.findings[-1].text
    assert "not PPO's clip" not in check_loss(RIGHT_CLIPS["PPO"], 0).off_policy.findings[-1].text


def test_a_kl_within_the_tolerance_is_said_to_be_unchecked():
    with pytest.raises(AssertionError, match=r"the\s+KL\s+term,\s+which"):
        check_loss(RIGHT_CLIPS["GRPO"], 0.002, tolerance=0.02).assert_holds()
