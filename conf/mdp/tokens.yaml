# @package _global_
defaults:
  - override /policy: transformer
  - _self_

mdp:
  _target_: torchnpg.problems.random_tokens
  n_tokens: 5
  length: 4
  n_prompts: 1
  eos: 0
  seed: 0
tau: 0.1
