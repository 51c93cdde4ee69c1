# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.rates.run
  fractions: [0.05, 0.2, 0.5, 1.0]
  taus: [0.01, 0.03, 0.1, 0.3]
  sizes: [10, 100, 1000, 10000, 30000]
  accuracy: 1.0e-6
steps: 150
