"""Tiny random models of today's kinds, with padding and LoRA, against plain autograd."""

import copy

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.utils import parameters_to_vector

import torchnpg as npg

KINDS = {
    "llama": {},
    "qwen2": {"attn_implementation": "eager"},
    "gemma2": {"final_logit_softcapping": 2.0},
    "mixtral": {"num_local_experts": 3, "num_experts_per_tok": 2},
    "gpt2": {},
}
RIGHT = (torch.arange(5) < torch.tensor([5, 2, 4, 3])[:, None]).long()


@pytest.fixture(autouse=True)
def own_random_numbers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def tiny(kind, lora=False, spread=0.3):
    from transformers import AutoConfig, AutoModelForCausalLM

    sizes = {"vocab_size": 7, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 8, "num_key_value_heads": 1, "head_dim": 4}
    ids = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    config = AutoConfig.for_model(kind, initializer_range=spread, **sizes, **ids, **KINDS[kind])
    model = AutoModelForCausalLM.from_config(config)
    if lora:
        from peft import LoraConfig, get_peft_model

        adapter = LoraConfig(r=2, target_modules=["q_proj", "v_proj"], init_lora_weights=False)
        model = get_peft_model(model, adapter)
    return model.eval()


def padded(side):
    mask = RIGHT if side == "right" else RIGHT.flip(1)
    ids = torch.randint(1, 7, mask.shape) * mask
    positions = (mask.cumsum(1) - 1).clamp(min=0)
    return {"input_ids": ids, "attention_mask": mask, "position_ids": positions}


def trained(model):
    return [p for p in model.parameters() if p.requires_grad]


def backward(model, inputs, weights):
    log_pi = model(**inputs).logits.log_softmax(2)
    (log_pi[..., 2] * weights).sum().backward()
    return log_pi.detach()


def mean_kl(model, inputs, old, weights):
    new = model(**inputs).logits.log_softmax(2)
    return ((old.exp() * (old - new)).sum(2) * weights).sum() / len(weights)


def fisher_times(model, inputs, weights, v):
    """Return the Hessian of the KL times v, in the model's own float32."""
    with sdpa_kernel(SDPBackend.MATH):
        old = model(**inputs).logits.log_softmax(2).detach()
        kl = mean_kl(model, inputs, old, weights)
    slope = parameters_to_vector(torch.autograd.grad(kl, trained(model), create_graph=True))
    return torch.cat([x.flatten() for x in torch.autograd.grad(slope @ v.float(), trained(model))])


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize("kind", ["llama", "qwen2", "gemma2", "mixtral"])
def test_a_full_solve_has_the_f_and_the_kl_of_the_losss_own_pass(kind, lora, side):
    model = tiny(kind, lora)
    inputs = padded(side)
    mask = inputs["attention_mask"]
    optimizer = npg.NaturalGradient(model, damping=1.0, cg_iterations=None)
    old_model = copy.deepcopy(model)
    old = backward(model, inputs, mask)
    g = parameters_to_vector(p.grad for p in trained(model))
    step = optimizer.step(inputs["input_ids"], mask=mask)
    w = step.cg.direction
    assert (fisher_times(old_model, inputs, mask, w) + w - g).norm() < 1e-4 * g.norm()
    assert step.kl == pytest.approx(mean_kl(model, inputs, old, mask).item(), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("given", ["dict", "some rows", "two passes", "shorter", "a completion"])
def test_positions_and_masks_follow_the_rows(given):
    model = tiny("gpt2")
    inputs = padded("left")
    optimizer = npg.NaturalGradient(model)
    for rows in ([0, 1], [2, 3]) if given == "two passes" else [slice(None)]:
        part = {name: x[rows] for name, x in inputs.items()}
        backward(model, part, part["attention_mask"])
    place = {"some rows": [3, 1], "shorter": (slice(None), slice(4))}.get(given, slice(None))
    inputs = {name: x[place] for name, x in inputs.items()}
    mask = inputs["attention_mask"] * (torch.arange(5) > 3 if given == "a completion" else 1)
    with torch.no_grad():
        old = model(**inputs).logits.log_softmax(2)
    step = optimizer.step(inputs if given == "dict" else inputs["input_ids"], mask=mask)
    assert step.kl == pytest.approx(mean_kl(model, inputs, old, mask).item(), rel=1e-3)


def test_a_loss_with_no_attention_mask_gets_an_f_with_none():
    model = tiny("llama")
    inputs = padded("left")
    ids, mask = inputs["input_ids"], inputs["attention_mask"]
    optimizer = npg.NaturalGradient(model)
    old = backward(model, {"input_ids": ids}, mask)
    step = optimizer.step(ids, mask=mask)
    assert step.kl == pytest.approx(mean_kl(model, {"input_ids": ids}, old, mask).item(), rel=1e-3)


def test_rows_that_the_loss_never_saw_are_told():
    model = tiny("llama")
    optimizer = npg.NaturalGradient(model)
    backward(model, padded("left"), 1)
    with pytest.warns(UserWarning, match="attention_mask, position_ids, but not with these"):
        optimizer.step(padded("left")["input_ids"])


@pytest.mark.parametrize("kind", ["llama", "mixtral"])
def test_a_bare_fisher_hides_padding_and_warns_of_other_masks(kind):
    model = tiny(kind)
    inputs = padded("left")
    del inputs["position_ids"]
    ids, mask = inputs.values()
    F = npg.module_fisher(model, ids, mask=mask, form="matrix_free")
    v = torch.randn(F.shape[0])
    expected = fisher_times(model, inputs, mask, v)
    assert (F @ v - expected).norm() < 1e-4 * expected.norm()
    with pytest.warns(UserWarning, match="not all one padding token"):
        npg.module_fisher(model, torch.randint(1, 7, ids.shape), mask=mask, form="matrix_free")


def own_log_pi(model, mdp):
    sequences = [torch.tensor([prompt + prefix]) for prompt, prefix in mdp.prefixes()]
    logits = torch.cat([model(ids).logits[:, -1, mdp.tokens] for ids in sequences])
    return logits.log_softmax(1).double()


TREE = npg.problems.tokens(lambda prompt, y: float(y[0] == 3), [[1, 2]], [2, 3, 5], 2)


@pytest.mark.parametrize("kind", ["llama", "gemma2", "mixtral"])
def test_a_token_policy_is_the_models_own_after_its_logits_have_grown(kind):
    model = tiny(kind, spread=1e-3)
    policy = npg.LanguageModelPolicy(TREE, model)
    with torch.no_grad():
        model.get_output_embeddings().weight.mul_(3000)
    assert policy()[:-1].allclose(own_log_pi(model, TREE), atol=1e-4)
    assert policy.net.slices_output_layer
    optimizer = npg.NPG(policy, TREE, 0.1, 0.5, "auto", 0.1)
    before = optimizer.evaluate().value
    optimizer.step()
    assert optimizer.evaluate().value > before


def test_the_sliced_head_is_dropped_once_it_differs():
    model = tiny("llama", spread=1e-3)

    def limit_the_norm(module, inputs, logits):
        return logits / logits.norm(dim=-1, keepdim=True).clamp(min=1)

    model.lm_head.register_forward_hook(limit_the_norm)
    policy = npg.LanguageModelPolicy(TREE, model)
    assert policy.net.slices_output_layer
    with torch.no_grad():
        model.lm_head.weight.mul_(3000)
    assert policy()[:-1].allclose(own_log_pi(model, TREE), atol=1e-5)


def test_an_encoder_decoder_steps_or_is_named():
    from transformers import T5Config, T5ForConditionalGeneration

    config = T5Config(vocab_size=7, d_model=4, d_kv=2, d_ff=4, num_layers=1, num_heads=2)
    model = T5ForConditionalGeneration(config).eval()
    ids = torch.randint(1, 7, (4, 5))
    for refused in (npg.LanguageModelPolicy, lambda _, model: npg.module_fisher(model, ids)):
        with pytest.raises(ValueError, match="encoder-decoder"):
            refused(TREE, model)
    inputs = {"input_ids": ids, "decoder_input_ids": ids[:, :3]}
    old = backward(model, inputs, 1)
    step = npg.NaturalGradient(model).step(inputs)
    assert step.kl == pytest.approx(mean_kl(model, inputs, old, torch.ones(4, 3)).item(), rel=1e-3)


class Wrapper(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, input_ids, **options):
        return self.model(input_ids, **options)


@pytest.mark.parametrize("is_dict", [False, True])
def test_packed_rows_through_a_wrapper(is_dict):
    model = Wrapper(tiny("llama"))
    ids = torch.randint(1, 7, (4, 5))
    inputs = {"input_ids": ids, "position_ids": torch.tensor([[0, 1, 2, 0, 1]]), "use_cache": False}
    optimizer = npg.NaturalGradient(model)
    old = backward(model, inputs, 1)
    step = optimizer.step(inputs if is_dict else ids)
    assert step.kl == pytest.approx(mean_kl(model, inputs, old, torch.ones(4, 5)).item(), rel=1e-3)


def test_padding_beside_a_prompt_is_told_if_no_pass_was_seen():
    model = tiny("llama")
    inputs = padded("left")
    backward(model, inputs, 1)
    with pytest.warns(UserWarning, match="may be padded on the left"):
        npg.NaturalGradient(model).step(inputs["input_ids"], mask=torch.eye(5)[[4] * 4])
