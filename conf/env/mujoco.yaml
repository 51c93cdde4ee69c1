# @package _global_
defaults:
  - gymnasium
  - _self_

env:
  gamma: 0.995
  cg_iterations: ${torchnpg.for_npg:20,10}
max_kl: ${torchnpg.for_npg:0.03}
env_steps: 1000000
