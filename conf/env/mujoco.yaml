# @package _global_
defaults:
  - gymnasium
  - _self_

env:
  gamma: 0.995
  cg_iterations: 20
max_kl: 0.03
env_steps: 1000000
