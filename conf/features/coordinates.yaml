_target_: torchnpg.features.coordinates
scale: true
