# @package _global_
defaults:
  - gymnasium
  - _self_

env:
  gamma: 0.995
  gae_lambda: 0.92
  log_std: -0.9
  ignore_zeros: true
  critic_prefits: 2
  cg_iterations: ${torchnpg.for_npg:20,10}
  max_kl_decay: ${torchnpg.for_npg:0.2,1.0}
max_kl: ${torchnpg.for_npg:0.03}
env_steps: 1000000
