# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.inexact.run
  deltas: [1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 1.0e-1]
  samples: [4, 16, 64, 256]
tau: 0.1
steps: 60
