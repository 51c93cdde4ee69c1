"""Fine-tune distilgpt2 with LoRA to write with the letter s, under a penalty on the KL.

python lora_finetune.py          # the natural gradient
python lora_finetune.py 0.01     # Adam, with this step size
"""

import sys
import time

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchnpg as npg


def finetune(
    model, prompt, token_rewards, steps=20, max_kl=4.0, adam_lr=None, tau=0.05, size=(16, 8), seed=0
):
    """Yield the seconds so far, and each batch's mean reward and KL.

    `size` is the number of completions in a batch, and the number of tokens in each.
    """
    torch.manual_seed(seed)
    lora = LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True)
    model = get_peft_model(model, lora).eval()
    model.generation_config.eos_token_id = None  # Every completion has the same length.
    natural = npg.NaturalGradient(model, max_kl=max_kl, damping="auto", cg_iterations=5)
    adam = adam_lr and torch.optim.Adam([p for p in model.parameters() if p.requires_grad], adam_lr)
    (batch, length), start, started = size, len(prompt) - 1, time.perf_counter()

    def log_policy(ids):
        return model(ids[:, :-1]).logits[:, start:].log_softmax(2)

    for _ in range(steps):
        with torch.no_grad():
            prompts = prompt.expand(batch, -1)  # top_k=0 samples from the full vocabulary
            options = {"do_sample": True, "top_k": 0, "max_new_tokens": length, "pad_token_id": 0}
            ids = model.generate(prompts, attention_mask=torch.ones_like(prompts), **options)
            with model.disable_adapter():
                log_ref = log_policy(ids)
        log_pi, tokens = log_policy(ids), ids[:, start + 1 :, None]
        log_probs = log_pi.gather(2, tokens)[..., 0]
        rewards = token_rewards[tokens[..., 0]]
        penalised = rewards - tau * (log_probs.detach() - log_ref.gather(2, tokens)[..., 0])
        returns = penalised.flip(1).cumsum(1).flip(1)
        loss = -(log_probs * (returns - returns.mean(0))).sum(1).mean()
        model.zero_grad()
        loss.backward()
        if adam:
            adam.step()
        else:  # F is taken on half of the batch, at the positions that predict a completion's token
            mask = (torch.arange(ids.shape[1] - 1) >= start).expand(batch // 2, -1)
            natural.step(ids[: batch // 2, :-1], mask=mask)
        kl = (log_pi.detach().exp() * (log_pi.detach() - log_ref)).sum((1, 2)).mean()
        yield time.perf_counter() - started, rewards.sum(1).mean().item(), kl.item()


if __name__ == "__main__":
    tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    words = tokenizer.batch_decode([[i] for i in range(len(tokenizer))])
    token_rewards = torch.tensor([float(word.lower().startswith(" s")) for word in words])
    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    prompt = torch.tensor(tokenizer.encode("Today I"))
    adam_lr = float(sys.argv[1]) if sys.argv[1:] else None
    for seconds, reward, kl in finetune(model, prompt, token_rewards, adam_lr=adam_lr):
        print(f"{seconds:5.0f} s   reward {reward:.2f} of 8   KL {kl:.2f}", flush=True)
