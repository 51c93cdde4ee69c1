# `eta` is Adam's step size: by default 0.01 on a known model, and 0.0003 from rollouts.
_target_: torchnpg.PPO
clip: 0.2
epochs: 10
# From rollouts only:
minibatch_size: 64
normalize_advantages: true
max_grad_norm: 0.5
