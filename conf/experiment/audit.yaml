# @package _global_
defaults:
  - override /mdp: frozenlake
  - override /policy: tabular
  - _self_

experiment:
  _target_: torchnpg.experiments.audit.run
  batch_sizes: [256, 1024, 4096, 16384, 65536, 262144]
  seeds: 8
  damping: 0.01
  cg_iterations: 10
  fisher_share: 0.25
tau: 0.01
steps: 2
