_target_: torchnpg.features.one_hot
