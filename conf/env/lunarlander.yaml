# @package _global_
defaults:
  - gymnasium
  - _self_

env:
  id: LunarLander-v3
  gamma: 0.995
  batch_size: 4096
  cg_iterations: ${torchnpg.for_npg:15,10}
  gae_lambda: 0.97
  critic_updates: 160
tau: 0.001
reference: uniform  # plain entropy would be a bonus for not landing
damping: ${torchnpg.for_npg:0.1}
env_steps: 1000000
