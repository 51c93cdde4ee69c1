"""Token problems and language models, against a plain enumeration of the sequences."""

import itertools
import math

import pytest
import torch
from torch import nn

import torchnpg as npg

PROMPTS, TOKENS, EOS, LENGTH, TAU = [(5,), (1, 6, 2)], [4, 0, 3], 0, 3, 0.3


@pytest.fixture(autouse=True)
def own_random_numbers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def reward(prompt, completion):
    return math.sin(len(prompt) + sum((i + 1) * (token + 1) for i, token in enumerate(completion)))


def problem(**changes):
    arguments = {"reward": reward, "prompts": PROMPTS, "tokens": TOKENS, "length": LENGTH}
    return npg.problems.tokens(**arguments | {"eos": EOS} | changes)


def completions():
    for length in range(1, LENGTH + 1):
        for ids in itertools.product(TOKENS, repeat=length):
            if EOS not in ids[:-1] and (ids[-1] == EOS or length == LENGTH):
                yield ids


def log_probability(model, prompt, completion):
    """One unpadded forward pass for each token, as in sampling."""
    total = 0
    for t, token in enumerate(completion):
        output = model(torch.tensor([prompt + completion[:t]]))
        logits = getattr(output, "logits", output)[0, -1, TOKENS]
        total = total + logits.log_softmax(0)[TOKENS.index(token)]
    return total


class GRU(nn.Module):
    def __init__(self, bidirectional=False):
        super().__init__()
        self.embedding = nn.Embedding(7, 3)
        self.gru = nn.GRU(3, 3, batch_first=True, bidirectional=bidirectional)
        self.head = nn.Linear(6 if bidirectional else 3, 7)

    def forward(self, input_ids):
        return self.head(self.gru(self.embedding(input_ids))[0])


def test_probabilities_and_banned_tokens_are_named():
    with pytest.warns(UserWarning, match="returns probabilities"):
        npg.LanguageModelPolicy(problem(), nn.Sequential(GRU(), nn.Softmax(2)))
    banning = GRU()
    banning.head.bias.data[3] = -math.inf
    with pytest.raises(ValueError, match="token 3 a logit of -inf"):
        npg.LanguageModelPolicy(problem(), banning)


def gpt2():
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"n_embd": 4, "n_layer": 1, "n_head": 1, "n_positions": 6, "initializer_range": 0.5}
    return GPT2LMHeadModel(GPT2Config(vocab_size=7, bos_token_id=0, eos_token_id=0, **sizes))


def lora():
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(
        r=1, target_modules=["c_attn"], fan_in_fan_out=True, init_lora_weights=False
    )
    return get_peft_model(gpt2(), config)


def built_in():
    return npg.transformer_policy(problem(), width=4, depth=1).model


@pytest.mark.parametrize("make", [GRU, gpt2, lora, built_in])
def test_values_and_the_fisher_matrix_are_those_of_whole_sequences(make):
    mdp, model = problem(), make().double().eval()
    policy = npg.LanguageModelPolicy(mdp, model)
    assert policy.net.slices_output_layer == (make in (gpt2, lora))
    theta = [p for p in model.parameters() if p.requires_grad]
    F, gradient, value, best = 0, 0, 0, 0
    for prompt in PROMPTS:
        partition = 0
        for ids in completions():
            log_p = log_probability(model, prompt, ids)
            score = torch.cat([x.flatten() for x in torch.autograd.grad(log_p, theta)])
            weight = log_p.exp().item() / len(PROMPTS)
            F = F + weight * score.outer(score)
            gradient = gradient + weight * score * (reward(prompt, ids) - TAU * log_p.item())
            value += weight * (reward(prompt, ids) - TAU * log_p.item())
            partition += log_p.exp().item() * math.exp(reward(prompt, ids) / TAU)
        best += TAU * math.log(partition) / len(PROMPTS)
    assert npg.evaluate(mdp, policy(), TAU).value.item() == pytest.approx(value, abs=1e-13)
    assert (npg.fisher(mdp, policy).to_dense() - F).abs().max() < 1e-12
    assert (npg.policy_gradient(mdp, policy, TAU) - gradient).abs().max() < 1e-12
    optimum = npg.solve(mdp, TAU, reference=policy)
    assert (mdp.rho @ optimum.v).item() == pytest.approx(best, abs=1e-13)

    optimizer = npg.NPG(policy, mdp, TAU, 1.0, "auto", 0.05, reference=policy)
    before = optimizer.evaluate().value
    npg.theory.certify(optimizer.step()).reports.assert_holds()
    assert optimizer.evaluate().value > before


def test_the_likeliest_completions_and_their_optimal_probabilities():
    mdp = problem(names=["a", "END", "b"])
    log_pi = npg.solve(mdp, TAU).log_pi
    listed = mdp.likeliest(log_pi, 100)
    for prompt in PROMPTS:
        weights = {ids: math.exp(reward(prompt, ids) / TAU) for ids in completions()}
        ranked = [x for x in listed if x.prompt == prompt]
        expected = [weights[x.tokens] / sum(weights.values()) for x in ranked]
        assert len(ranked) == 15 and expected == sorted(expected, reverse=True)
        assert [x.probability for x in ranked] == pytest.approx(expected)
        assert [mdp.probability(log_pi, prompt, x.tokens) for x in ranked] == pytest.approx(
            expected
        )
        assert all(x.reward == reward(prompt, x.tokens) for x in ranked)
    assert mdp.state_names[4] == "5 | a b" and mdp.state_names[7] == "1 6 2 |"
    assert problem(eos=None).n_states == 27 and problem(tokens=[0]).n_states == 3


def test_the_built_in_transformer_reaches_the_optimum():
    mdp = npg.problems.random_tokens(3, 3)
    optimizer = npg.NPG(npg.transformer_policy(mdp, 8, 1), mdp, 0.1, 5.0, "auto", 0.05)
    for _ in range(30):
        optimizer.step()
    assert npg.solve(mdp, 0.1).v[0] - optimizer.evaluate().value < 1e-9


class Tupled(GRU):
    def forward(self, input_ids):
        return super().forward(input_ids), None


def silent_at_first():
    model = GRU(bidirectional=True)
    nn.init.zeros_(model.head.weight)
    return model


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: npg.LanguageModelPolicy(problem(), GRU(bidirectional=True)), "looks ahead"),
        (lambda: npg.LanguageModelPolicy(problem(), silent_at_first()), "looks ahead"),
        (lambda: npg.LanguageModelPolicy(problem(), Tupled()), "the logits alone"),
        (lambda: npg.LanguageModelPolicy(problem(tokens=[0, 9]), GRU()), "vocabulary"),
        (lambda: npg.LanguageModelPolicy(problem(prompts=[()]), GRU()), "at least one token"),
        (lambda: npg.LanguageModelPolicy(npg.problems.garnet(), GRU()), "a token problem"),
        (lambda: problem(reward=lambda *_: "good"), r"reward\(\(5,\), \(0,\)\) returned 'good'"),
        (lambda: problem(reward=lambda *_: math.nan), "not a finite number"),
        (lambda: problem(tokens=50_000), "too large"),
        (lambda: problem(length=10**9), "too large"),
        (lambda: problem(eos=9), "eos must be one of tokens"),
        (lambda: problem(prompts=[1, 2]), r"prompts\[0\] must be a sequence"),
        (lambda: problem(prompts=["Hello"]), "sequence of token ids"),
    ],
)
def test_bad_token_problems_and_models_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
