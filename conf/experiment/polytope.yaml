# @package _global_
experiment:
  _target_: torchnpg.experiments.polytope.run
tau: 0.1
eta: 0.02
steps: 400
