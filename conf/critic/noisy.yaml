_target_: torchnpg.critics.Noisy
delta: 0.01
worst_case: false
