# @package _global_
defaults:
  - gymnasium
  - _self_

env:
  n_envs: 32
  gamma: 0.992
  log_std: -0.9
  ignore_zeros: true
  critic_hidden: [128, 128]
  critic_activation: relu
  critic_updates: 40
  critic_prefits: 2
  cg_iterations: ${torchnpg.for_npg:20,10}
  max_kl_decay: ${torchnpg.for_npg:0.03,1.0}
tau: 0.03
max_kl: ${torchnpg.for_npg:0.03}
env_steps: 1000000
