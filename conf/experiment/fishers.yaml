# @package _global_
defaults:
  - override /mdp: frozenlake8x8
  - override /policy: mlp
  - _self_

experiment:
  _target_: torchnpg.experiments.fishers.run
  seeds: 5
  dampings: [1.0, 1.0e-2, 1.0e-4, 1.0e-6]
  samples: 1024
  cg_iterations: 10
tau: 0.01
steps: 60
