# @package _global_
experiment:
  _target_: torchnpg.experiments.benchmark.scale.run
  states: 1000000
  only: null
steps: 100
