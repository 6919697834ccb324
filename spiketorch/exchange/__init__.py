"""The exchange of networks with other simulators and chips, through NIR (Pedersen et al. 2024)."""
