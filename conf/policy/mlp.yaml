# @package _global_
policy:
  _target_: torchnpg.mlp_policy
  width: 32
  depth: 2
  activation: tanh
  gain: auto
damping: auto
max_kl: 0.02
