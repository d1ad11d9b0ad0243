"""A priority of payments, its steps and its ledger."""
