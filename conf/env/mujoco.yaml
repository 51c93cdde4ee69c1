# @package _global_
defaults:
  - gymnasium
  - _self_

env_steps: 1000000
