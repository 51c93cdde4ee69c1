# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.quadratic.run
  starts: 12
tau: 0.1
steps: 8
