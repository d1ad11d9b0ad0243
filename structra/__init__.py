"""Structra: correlated defaults, waterfalls and resecuritisation.

These names, `structra.steps` and `structra.testing` are the public interface. The modules beneath are internal.
"""

from structra import steps, testing
from structra.deals.deal import Deal
from structra.deals.loan import Loan
from structra.deals.pool import Pool
from structra.deals.priority.waterfall import Priority
from structra.deals.tranche import Tranche
from structra.deals.waterfall import WriteDown
from structra.engine.projection import project
from structra.engine.simulation import simulate
from structra.errors import StructraError, StructraWarning
from structra.io.deal_file import DealFile, read_deal_file, write_deal_file
from structra.io.tape import read_tape
from structra.market.collateral import Collateral
from structra.market.curves import CreditCurve
from structra.market.hull_white import HullWhite
from structra.market.prepayment import Prepayment
from structra.market.quadratic_gaussian import QuadraticGaussianIntensity
from structra.market.rates import DiscountCurve, Floating
from structra.market.ratings import RatingScale
from structra.market.recovery import BetaRecovery, Recovery, StateRecovery
from structra.models.clayton import ClaytonCopula
from structra.models.collateral_measure import CollateralMeasure
from structra.models.copula import CopulaModel, LatentCopula
from structra.models.default_model import DefaultModel, DefaultSample
from structra.models.gaussian import GaussianCopula
from structra.models.implied import HazardMixtureCopula, ImpliedCopula
from structra.models.intensity_noise import HullWhiteIntensities
from structra.models.measure import FactorShift, MeasureChange
from structra.models.risk_premium import RiskPremium
from structra.models.sector import SectorCopula
from structra.models.secured import SecuredLoanModel
from structra.models.student_t import DoubleTCopula, StudentTCopula
from structra.pricing.base_correlation import price_from_base_correlations
from structra.pricing.baskets import price_basket
from structra.pricing.bond_analytics import bond_analytics
from structra.pricing.cds import bootstrap_cds, cds_spread
from structra.pricing.correlations import implied_correlations
from structra.pricing.default_times import default_time_correlation
from structra.pricing.distribution import loss_distribution
from structra.pricing.implied_fit import fit_implied_copula
from structra.pricing.limit_distribution import LargePool
from structra.pricing.loss_moments import loss_moments
from structra.pricing.quotes import Quote
from structra.pricing.sensitivities import name_sensitivities
from structra.pricing.tranches import price
from structra.pricing.vasicek import Vasicek, firm_value_default_probability
from structra.report.cliff import plot_cliff
from structra.report.graph import plot_graph
from structra.report.page import write_report
from structra.report.plots import plot_capital_structure, plot_cash_flows, plot_correlation_skew, plot_exceedance
from structra.risk.break_even import break_even
from structra.risk.cliff import cliff
from structra.risk.contributions import contributions
from structra.risk.horizon import horizon_risk
from structra.risk.positions import Position
from structra.risk.ratings import implied_ratings, ratings_only
from structra.risk.sizing import size_tranches
from structra.risk.strata import stratify
from structra.risk.stress import Stress, stress
from structra.version import __version__ as __version__

__all__ = [
    "BetaRecovery",
    "ClaytonCopula",
    "Collateral",
    "CollateralMeasure",
    "CopulaModel",
    "CreditCurve",
    "Deal",
    "DealFile",
    "DefaultModel",
    "DefaultSample",
    "DiscountCurve",
    "DoubleTCopula",
    "FactorShift",
    "Floating",
    "GaussianCopula",
    "HazardMixtureCopula",
    "HullWhite",
    "HullWhiteIntensities",
    "ImpliedCopula",
    "LargePool",
    "LatentCopula",
    "Loan",
    "MeasureChange",
    "Pool",
    "Position",
    "Prepayment",
    "Priority",
    "QuadraticGaussianIntensity",
    "Quote",
    "RatingScale",
    "Recovery",
    "RiskPremium",
    "SectorCopula",
    "SecuredLoanModel",
    "StateRecovery",
    "Stress",
    "StructraError",
    "StructraWarning",
    "StudentTCopula",
    "Tranche",
    "Vasicek",
    "WriteDown",
    "bond_analytics",
    "bootstrap_cds",
    "break_even",
    "cds_spread",
    "cliff",
    "contributions",
    "default_time_correlation",
    "firm_value_default_probability",
    "fit_implied_copula",
    "horizon_risk",
    "implied_correlations",
    "implied_ratings",
    "loss_distribution",
    "loss_moments",
    "name_sensitivities",
    "plot_capital_structure",
    "plot_cash_flows",
    "plot_cliff",
    "plot_correlation_skew",
    "plot_exceedance",
    "plot_graph",
    "price",
    "price_basket",
    "price_from_base_correlations",
    "project",
    "ratings_only",
    "read_deal_file",
    "read_tape",
    "simulate",
    "size_tranches",
    "steps",
    "stratify",
    "stress",
    "testing",
    "write_deal_file",
    "write_report",
]
