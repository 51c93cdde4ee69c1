# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.inverse.run
  lr: 0.05
  tolerance: 1.0e-6
tau: 0.5
steps: 2000
