"""TRL's GRPO and RLOO trainers as losses for `check_loss`.

The trainers' own code computes the advantages, the KL and the loss. Only what a model would do is
replaced: the completions, their rewards and their log-probabilities come from the batch.
"""

import tempfile

import torch
from datasets import Dataset
from tokenizers import Tokenizer, models
from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast
from trl import GRPOConfig, GRPOTrainer, RLOOConfig, RLOOTrainer


class FromBatch:
    """Makes a trainer a function of a `LossBatch`."""

    def __call__(self, batch):
        self.batch = batch
        inputs = self._generate_and_score_completions([{"prompt": "a"}] * len(batch.rewards))
        loss = self._compute_loss(self.model, inputs)
        self._metrics["train"].clear()  # or they would pile up over thousands of calls
        return loss

    def _generate_single_turn(self, *arguments, **options):
        rows = zip(self.batch.completion_ids, self.batch.mask, strict=True)
        completions = [ids[mask == 1].tolist() for ids, mask in rows]
        return (completions, None, None) if isinstance(self, GRPOTrainer) else completions

    def _calculate_rewards(self, *arguments):
        return self.batch.rewards[:, None]

    def _get_per_token_logps_and_entropies(self, model, ids, mask, length, *arguments, **options):
        if model is self.ref_model:
            log_probs = self.batch.ref_log_probs
        elif torch.is_grad_enabled():
            log_probs = self.batch.log_probs
        else:
            log_probs = self.batch.old_log_probs
        return log_probs[:, :length], self.batch.entropies[:, :length], None


class GRPO(FromBatch, GRPOTrainer):
    pass


class RLOO(FromBatch, RLOOTrainer):
    pass


def grpo_loss(group=3, **settings):
    """Return TRL's GRPO loss. The `settings` are those of `GRPOConfig`, such as beta=0.2."""
    return _trainer(GRPO, GRPOConfig, group, settings)


def rloo_loss(group=3, **settings):
    """Return TRL's RLOO loss. The `settings` are those of `RLOOConfig`."""
    return _trainer(RLOO, RLOOConfig, group, settings)


def _trainer(trainer_class, config_class, group, settings):
    words = Tokenizer(models.WordLevel({"end": 0, "a": 1, "b": 2}, unk_token="end"))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, eos_token="end", pad_token="end")
    sizes = {"vocab_size": 3, "n_embd": 2, "n_layer": 1, "n_head": 1, "n_positions": 8}
    with tempfile.TemporaryDirectory() as folder:
        # The trainer needs a model to load, though it never runs here.
        GPT2LMHeadModel(GPT2Config(bos_token_id=0, eos_token_id=0, **sizes)).save_pretrained(folder)
        config = config_class(
            output_dir=folder,
            num_generations=group,
            per_device_train_batch_size=group,
            max_completion_length=3,
            num_iterations=2,  # so that it keeps the older policy's log-probabilities
            use_cpu=True,
            bf16=False,
            report_to="none",
            **settings,
        )
        trainer = trainer_class(
            folder,
            reward_funcs=lambda **_: None,
            args=config,
            train_dataset=Dataset.from_dict({"prompt": ["a"]}),
            processing_class=tokenizer,
        )
    trainer.model.train()
    trainer.current_gradient_accumulation_steps = 1
    return trainer
