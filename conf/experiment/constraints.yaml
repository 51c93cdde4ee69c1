# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.constraints.run
  dual_eta: 0.1
  tightness: 0.5
tau: 0.02
eta: 0.3
steps: 600
