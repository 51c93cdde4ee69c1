# @package _global_
defaults:
  - override /mdp: null
  - _self_

experiment:
  _target_: torchnpg.experiments.combinations.run
  count: 500
  first: 0
