_target_: torchnpg.critics.Linear
weights: uniform
