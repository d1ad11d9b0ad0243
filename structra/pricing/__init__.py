"""Closed forms, loss distributions by quadrature, tranche and CDS prices, calibration."""
