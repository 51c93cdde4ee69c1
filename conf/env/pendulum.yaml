# @package _global_
defaults:
  - gymnasium
  - _self_

env:
  id: Pendulum-v1
