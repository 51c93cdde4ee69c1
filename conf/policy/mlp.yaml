# @package _global_
policy:
  _target_: torchnpg.mlp_policy
  width: 32
  depth: 2
  activation: tanh
damping: 1.0e-6
max_kl: 0.02
