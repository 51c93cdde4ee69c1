# @package _global_
defaults:
  - override /mdp: null
  - _self_

experiment:
  _target_: torchnpg.experiments.compare.run
  beta: 0.5
tau: 0.01
steps: 300
