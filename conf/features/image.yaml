_target_: torchnpg.features.image
