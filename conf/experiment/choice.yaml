# @package _global_
experiment:
  _target_: torchnpg.experiments.benchmark.choice.run
  states: [10, 50, 300, 2000]
  actions: [2, 4, 10, 30, 100, 1000]
  widths: [16, 64, 256]
  dampings: [1.0e-2, 1.0e-4, 1.0e-6]
  repeats: 40
