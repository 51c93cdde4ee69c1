# @package _global_
defaults:
  - /rollouts_schema@env
  - _self_

damping: ${torchnpg.for_npg:0.01}
max_kl: ${torchnpg.for_npg:0.01}
eta: ${torchnpg.for_npg:0.1}
env_steps: 500000
