# @package _global_
policy:
  _target_: torchnpg.mlp_policy
  width: 32
  depth: 2
  activation: tanh
  gain: auto
damping: ${torchnpg.for_npg:auto,0.0}
max_kl: ${torchnpg.for_npg:0.02}
