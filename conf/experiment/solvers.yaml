# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.solvers.run
  taus: [1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001]
steps: 20
