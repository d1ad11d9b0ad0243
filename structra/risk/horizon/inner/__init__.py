"""Any deal at a horizon: the engine runs on from each scenario, and a regression smooths what it finds."""
