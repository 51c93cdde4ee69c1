# @package _global_
defaults:
  - override /mdp: garnet
  - _self_

experiment:
  _target_: torchnpg.experiments.study.run
  models: null
  sizes: null
  taus: [0.1]
  etas: null
  fractions: null
  seeds: null
  deltas: null
  updates: null
  settings: {}
  names: null
steps: 100
