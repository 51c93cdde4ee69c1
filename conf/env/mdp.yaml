# @package _global_
defaults:
  - /rollouts_schema@env
  - _self_

damping: 0.01
max_kl: 0.01
eta: 0.1
env_steps: 500000
