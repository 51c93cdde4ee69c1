# @package _global_
defaults:
  - override /mdp: garnet
  - override /policy: loglinear
  - _self_

experiment:
  _target_: torchnpg.experiments.approximation.run
  cases: [suffice, limit, local, collapse]
  counts: [1, 2, 4, 8, 12, 16, 18, 19, 20]
tau: 0.1
eta: 0.2
steps: 120
