# @package _global_
defaults:
  - override /mdp: null
  - _self_

experiment:
  _target_: torchnpg.experiments.verify.run
  delta: 0.01
  beta: 0.5
steps: 60
