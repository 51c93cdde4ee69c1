# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.geometry.run
tau: 0.5
eta: 1.0
steps: 60
