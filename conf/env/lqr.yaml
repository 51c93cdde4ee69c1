# @package _global_
defaults:
  - /rollouts_schema@env
  - _self_

env:
  problem:
    _target_: torchnpg.lqr.Problem
    A: [[1.0, 0.2], [0.0, 1.0]]  # a mass on a line: its place and its speed
    B: [[0.0], [0.5]]
    Q: [[1.0, 0.0], [0.0, 0.1]]
    R: [[0.1]]
    gamma: 0.9
    noise: [[0.01, 0.0], [0.0, 0.01]]
    start: null
  weighting: discounted
tau: 0.1
damping: ${torchnpg.for_npg:0.001}
max_kl: ${torchnpg.for_npg:0.02}
eta: ${torchnpg.for_npg:0.02}
env_steps: 200000
