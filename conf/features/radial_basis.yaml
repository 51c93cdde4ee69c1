_target_: torchnpg.features.radial_basis
centres: 4
