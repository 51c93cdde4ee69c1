# @package _global_
# PPO beside Stable-Baselines3's, both with that library's default settings on 16 sub-environments.
defaults:
  - override /env: cartpole
  - override /algo: ppo
  - _self_

experiment:
  _target_: torchnpg.experiments.benchmark.rollouts.run
  seeds: 5
  trpo_steps: null
tau: 0.0
env:
  batch_size: 2048
  log_std: 0.0
  critic_lr: 0.0003
  critic_batch: 64
  critic_updates: 320
