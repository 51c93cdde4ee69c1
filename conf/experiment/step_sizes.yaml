# @package _global_
experiment:
  _target_: torchnpg.experiments.step_sizes.run
  models: 100
  linear_models: 3
  accuracy: 0.01
eta: 1.0
steps: 200
