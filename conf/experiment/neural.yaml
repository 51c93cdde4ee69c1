# @package _global_
defaults:
  - override /mdp: frozenlake8x8
  - override /policy: mlp
  - _self_

experiment:
  _target_: torchnpg.experiments.neural.run
  seeds: 3
  adam_steps: 800
  adam_lr: 0.01
tau: 0.01
steps: 45
