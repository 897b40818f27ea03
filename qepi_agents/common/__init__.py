"""What every agent offers around its algorithm: learn, predict, save and load, as in SB3."""
