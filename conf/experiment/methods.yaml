# @package _global_
defaults:
  - override /mdp: frozenlake
  - override /policy: mlp
  - _self_

experiment:
  _target_: torchnpg.experiments.methods.run
  seeds: 5
  # What `experiment.etas=null` finds with these settings.
  etas: null
tau: 0.001
steps: 100
