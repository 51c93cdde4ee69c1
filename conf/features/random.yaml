_target_: torchnpg.features.random
n_features: 8
