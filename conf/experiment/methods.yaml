# @package _global_
defaults:
  - override /mdp: frozenlake
  - override /policy: mlp
  - _self_

experiment:
  _target_: torchnpg.experiments.methods.run
  seeds: 5
  # What `experiment.etas=null` finds with these settings.
  etas: {npg: 30.0, unregularized: 10.0, ppo: 0.03, pg: 10.0}
tau: 0.001
steps: 100
