# @package _global_
experiment:
  _target_: torchnpg.experiments.lqr.run
  problem:
    A: [[1.0, 0.2], [0.0, 1.0]]  # that of env=lqr
    B: [[0.0], [0.5]]
    Q: [[1.0, 0.0], [0.0, 0.1]]
    R: [[0.1]]
    gamma: 0.9
    noise: [[0.01, 0.0], [0.0, 0.01]]
    start: null
  rates: [0.0001, 0.0003, 0.001, 0.003]
tau: 0.1
steps: 100
