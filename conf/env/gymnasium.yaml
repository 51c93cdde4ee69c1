# @package _global_
defaults:
  - /rollouts_schema@env
  - _self_

env:
  id: ???
  kwargs: {}
  gamma: 0.99
damping: null
max_kl: ${torchnpg.for_npg:0.01}
env_steps: 100000
