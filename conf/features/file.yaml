_target_: torchnpg.features.load
path: ???
