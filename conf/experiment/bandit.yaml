# @package _global_
defaults:
  - override /mdp: bandit
  - _self_

experiment:
  _target_: torchnpg.experiments.bandit.run
  taus: [0.1, 1.0]
eta: 0.1
steps: 1000
