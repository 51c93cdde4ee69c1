_target_: torchnpg.features.own
